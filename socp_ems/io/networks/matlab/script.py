"""An interpreter for the part of MATLAB that case files use: assignments, `for` and `if`.

It can call nothing but the functions in `matlab_arrays`. An assignment that it cannot work out makes its
target `Unknown`, and so is all that is later made from that target. The caller decides which values it can do
without. A statement that might change any variable, such as a call of another script, is refused by its line.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from socp_ems.errors import InputError
from socp_ems.io.input_files import check_size
from socp_ems.io.networks.matlab import arrays
from socp_ems.io.networks.matlab.arrays import Budget, Unsupported, matrix, numbers
from socp_ems.io.networks.matlab.expressions import NotKnown, Parser, Unknown, Workspace
from socp_ems.io.networks.matlab.tokens import MAX_TOKENS, NESTING, Statement, split_statements


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's column numbers, in the order in which its idx_* functions return them.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
    ),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_OPENERS = {"for", "if", "while", "switch", "try", "parfor", "function"}
_CLAUSES = {"elseif", "else", "case", "otherwise", "catch"}
_ENDS = {"end", "endfor", "endif", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_JUMPS = {"return", "break", "continue"}
# These print, draw, check or save, and change no variable.
_SKIPPED = {
    "addpath", "assert", "clc", "close", "disp", "display", "figure", "format", "fprintf", "plot", "printf",
    "printpf", "rundcopf", "rundcpf", "runopf", "runpf", "save", "savecase", "tic", "toc", "warning",
}  # fmt: skip
# These can change a variable that the statement does not name.
_INDIRECT = {"assignin", "builtin", "eval", "evalc", "evalin", "feval", "run", "str2func"}


def read_script(text: str) -> dict[str, Any]:
    """The variables that the script assigns, a struct's fields under dotted names.

    Of a function that returns one struct, only that struct is given, as `mpc`.
    """
    script = _Interpreter(split_statements(text), Workspace(text.split("\n"), {}, Budget()))
    try:
        return dict(_flattened(script.run()))
    except RecursionError:
        raise InputError("nests its blocks or fields too deeply. Write the values into the tables.") from None


def refuse(value: Unknown) -> NoReturn:
    raise InputError(
        f"{value}. Write the values into the tables, or load the case in MATLAB or Octave and save it with "
        "savecase."
    )


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value.astype(float) if isinstance(value, np.ndarray) else value


def _targets(statement: Statement) -> list[str]:
    """The names to the left of `=`: one, or several as in `[rows, columns] = size(x)`."""
    if all(token.text != "=" for token in statement):
        return []
    if statement[0].text != "[":
        return [token.text for token in statement[:1] if token.kind == "name"]
    names, depth = [], 0
    for token in statement:
        depth += NESTING.get(token.text, 0)
        if depth == 0:
            break
        if depth == 1 and (token.kind == "name" or token.text == "~"):
            names.append(token.text)
    return names


class _Interpreter:
    def __init__(self, statements: list[Statement], workspace: Workspace) -> None:
        self.statements = statements
        self.workspace = workspace
        self.words_run = 0

    def run(self) -> dict[str, Any]:
        start, outputs = 0, []
        if self.statements and self._keyword(0) == "function":
            start, outputs = 1, _targets(self.statements[0][1:])
            for at in range(1, (self._clauses(0) or [0])[-1]):
                if self._keyword(at) == "function":
                    self._refuse(at, "a nested function can change any variable")
        self._run(start, len(self.statements))
        variables = self.workspace.variables
        if len(outputs) == 1 and isinstance(variables.get(outputs[0]), dict | Unknown):
            return {"mpc": variables[outputs[0]]}
        return variables

    def _run(self, at: int, stop: int) -> str | None:
        """Returns the `return`, `break` or `continue` that cut the run short."""
        while at < stop:
            keyword = self._keyword(at)
            if keyword in _JUMPS:
                return keyword
            if keyword == "function" and at and self.statements[0][0].text != "function":
                at = (self._clauses(at) or [stop])[-1]  # a script goes on after a function of its own
            elif keyword == "function" or keyword in _ENDS:
                return "return"
            elif keyword in _OPENERS:
                clauses = self._clauses(at) or self._refuse(at, "it has no `end`")
                if jump := self._block(clauses):
                    return jump
                at = clauses[-1]
            else:
                self._statement(at)
            at += 1
        return None

    def _clauses(self, start: int) -> list[int]:
        """Where the block opens, where its `else` and the like stand, and its `end`. Empty without an end."""
        found, depth = [start], 0
        for at in range(start, len(self.statements)):
            self._count(1)
            keyword = self._keyword(at)
            depth += (keyword in _OPENERS) - (keyword in _ENDS)
            if depth == 0:
                return [*found, at]
            if depth == 1 and keyword in _CLAUSES:
                found.append(at)
        return []

    def _block(self, clauses: list[int]) -> str | None:
        try:
            for at, stop in pairwise(clauses):
                self._check(at)
                parser = Parser(self.statements[at], self.workspace)
                with parser.explaining():
                    keyword = parser.take().text
                    if keyword == "for" and len(clauses) == 2:
                        name, values = self._loop_values(parser)
                    elif keyword not in ("if", "elseif", "else"):
                        raise Unsupported(f"`{keyword}` is not read")
                    elif keyword != "else" and not arrays.is_true(parser.rest()):
                        continue
                return self._loop(name, values, at, stop) if keyword == "for" else self._run(at + 1, stop)
        except NotKnown as error:
            self._give_up(at, clauses[-1], error.value)
        return None

    def _loop_values(self, parser: Parser) -> tuple[str, np.ndarray]:
        if parser.accept("("):
            del parser.tokens[-2]
        name = parser.take().text
        parser.expect("=")
        return name, arrays.copied(numbers(parser.rest()), self.workspace.budget)

    def _loop(self, name: str, values: np.ndarray, start: int, stop: int) -> str | None:
        for column in values.T:
            self._count(10)
            self.workspace.store(name, column[:, None], self.statements[start][0].line)
            if (jump := self._run(start + 1, stop)) in ("return", "break"):
                return jump if jump == "return" else None
        return None

    def _give_up(self, start: int, stop: int, unknown: Unknown) -> None:
        """Whether these statements run is not known, so neither is anything that they assign."""
        for at in range(start, stop):
            self._check(at)
            statement, keyword = self.statements[at], self._keyword(at)
            if keyword in ("for", "parfor"):
                targets = [token.text for token in statement if token.kind == "name"][1:2]
            else:
                targets = _targets(statement)
            if not targets and keyword not in _OPENERS | _CLAUSES | _ENDS | _SKIPPED | {"error"}:
                refuse(unknown)
            for name in targets:
                self.workspace.store(name, unknown, unknown.line)

    def _statement(self, at: int) -> None:
        self._check(at)
        statement, keyword = self.statements[at], self._keyword(at)
        line, targets = statement[0].line, _targets(statement)
        if targets:
            # Each row of a cost table states its own length, and hand-written ones are often not padded.
            parser = Parser(statement, self.workspace, pad_rows=keyword.endswith("gencost"))
            try:
                with parser.explaining():
                    values = self._several(parser, len(targets)) if keyword == "[" else [self._one(parser)]
            except NotKnown as error:
                values = [error.value] * len(targets)
            for name, value in zip(targets, values, strict=False):
                if name != "~":
                    self.workspace.store(name, value, line)
        elif keyword == "define_constants":
            self._count(100)
            for columns in _INDEX_FUNCTIONS.values():
                self.workspace.variables.update({name: matrix(number) for name, number in columns.items()})
        elif keyword in ("clear", "clearvars") and all(token.kind == "name" for token in statement):
            names = [token.text for token in statement[1:]]
            for name in list(self.workspace.variables) if names in ([], ["all"], ["variables"]) else names:
                self.workspace.variables.pop(name, None)
        elif keyword not in _SKIPPED and not self._only_shows(statement):
            self._refuse(at, "it is no assignment, and what it would change is not known")

    def _only_shows(self, statement: Statement) -> bool:
        """`mpc.bus` or `mpc.bus(1, :)` alone on a line is printed."""
        parser = Parser(statement, self.workspace)
        try:
            with parser.explaining():
                parser.rest()
        except NotKnown:
            return len(statement) == 1 and statement[0].text.split(".")[0] in self.workspace.variables
        return True

    def _one(self, parser: Parser) -> Any:
        name, budget = parser.take().text, self.workspace.budget
        if not parser.accept("("):
            parser.expect("=")
            return arrays.copied(parser.rest(), budget)
        target = self.workspace.find(name)
        target = np.empty((0, 0)) if target is None else numbers(target)
        subscripts = parser.subscripts(target)
        parser.expect("=")
        return arrays.assign(target, subscripts, arrays.copied(numbers(parser.rest()), budget), budget)

    def _several(self, parser: Parser, count: int) -> list[Any]:
        """`[PQ, PV, ...] = idx_bus` and `[rows, columns] = size(x)`."""
        parser.take()
        while not parser.accept("]"):
            if not parser.accept(",", "~") and parser.take().kind != "name":
                raise Unsupported("only names can take several results")
        parser.expect("=")
        if function := parser.accept(*_INDEX_FUNCTIONS):
            columns = [matrix(number) for number in _INDEX_FUNCTIONS[function].values()]
            if parser.accept("("):
                parser.expect(")")
            parser.expect("")
            if count <= len(columns):
                return columns
        elif count == 1:
            return [arrays.copied(parser.rest(), self.workspace.budget)]
        elif count == 2 and parser.tokens[parser.position].text == "size":
            rows, width = numbers(parser.rest()).ravel()
            return [matrix(rows), matrix(width)]
        raise Unsupported("these results of a function are not read")

    def _check(self, at: int) -> None:
        """Refuse a statement that could change more than the names to the left of its `=`."""
        statement, keyword = self.statements[at], self._keyword(at)
        self._count(len(statement))
        words = [token.text for token in statement]
        if sum(NESTING.get(word, 0) for word in words):
            self._refuse(at, "its brackets do not match")
        if words.count("=") > (keyword in ("for", "parfor") or keyword not in _OPENERS | _CLAUSES):
            self._refuse(at, "it runs into another assignment")
        if indirect := _INDIRECT.intersection(words).difference(
            self.workspace.variables, _targets(statement)
        ):
            self._refuse(at, f"`{min(indirect)}` can change any variable")

    def _count(self, words: int) -> None:
        """A loop could otherwise run for hours."""
        self.words_run += words
        check_size(self.words_run, MAX_TOKENS, "words, with its loops written out")

    def _keyword(self, at: int) -> str:
        return self.statements[at][0].text

    def _refuse(self, at: int, reason: str) -> NoReturn:
        refuse(self.workspace.unknown(self.statements[at][0].line, reason))
