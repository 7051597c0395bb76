"""An interpreter for the part of MATLAB that case files use: assignments, matrices and arithmetic.

It can call nothing but the functions listed here, and refuses any other statement by its line.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from socp_ems.errors import InputError
from socp_ems.io.input_files import MAX_CELLS, check_size

_MAX_TOKENS = 2_000_000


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
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    "+": (1, np.add), "-": (1, np.subtract),
    "*": (2, np.multiply), ".*": (2, np.multiply), "/": (2, np.divide), "./": (2, np.divide),
    "^": (4, np.power), ".^": (4, np.power),
}  # fmt: skip
_SIGN_BINDING = 3

_NUMBER = r"(?:\d++(?:\.(?![*/^]|\.\.)\d*+)?|\.\d++)(?:[eE][-+]?\d++)?"
_TOKEN = re.compile(
    r"(?P<space>[ \t\xa0]++|\.\.\.[^\n]*+\n?|(?<![^\n])%\{[ \t]*\n.*?(?:\n[ \t]*%\}|\Z)|[%#][^\n]*+)"
    # A line of plain numbers is one token, which keeps large tables quick.
    rf"|(?P<row>(?<=\n)(?<!\.\.\.\n)-?{_NUMBER}(?:[ \t]++-?{_NUMBER})++(?=[ \t]*+[;\n]))"
    rf"|(?P<number>{_NUMBER})|(?P<name>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)"
    r"|(?P<text>(?<![\w)\]])'(?:[^'\n]|'')*+'|\"[^\"\n]*+\")|(?P<symbol>\.[*/^]|.)",
    re.DOTALL | re.ASCII,
)
_INDENT = re.compile(r"^[ \t]+", re.MULTILINE)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int
    after_space: bool


class _Unsupported(Exception):
    """Why a statement cannot be interpreted."""


def read_script(text: str) -> dict[str, Any]:
    """The variables that the script assigns, a struct's fields under dotted names."""
    script = _Interpreter(list(_tokens(_INDENT.sub("", text))))
    try:
        with np.errstate(all="raise", under="ignore"):
            script.run()
    except InputError:
        raise
    except (_Unsupported, ValueError, FloatingPointError, RecursionError) as error:
        line = script.tokens[max(script.position - 1, 0)].line
        source = text.split("\n")[line - 1].strip()[:80]
        raise InputError(
            f"line {line}: cannot interpret `{source}`: {error}. Write the values into the tables, "
            "or load the case in MATLAB or Octave and save it with savecase."
        ) from None
    return script.variables


def _tokens(text: str) -> Iterator[_Token]:
    line, after_space = 1, False
    for count, match in enumerate(_TOKEN.finditer(text)):
        check_size(count, _MAX_TOKENS, "words")
        if match.lastgroup != "space":
            yield _Token(str(match.lastgroup), match[0], line, after_space)
        after_space = match.lastgroup == "space"
        line += match[0].count("\n")
    yield _Token("symbol", "\n", line, False)
    yield _Token("end", "", line, False)


def _scalar(number: float) -> np.ndarray:
    return np.full((1, 1), float(number))


class _Interpreter:
    def __init__(self, tokens: list[_Token]) -> None:
        self.tokens = tokens
        self.position = 0
        self.variables: dict[str, Any] = {}
        self.cells_computed = 0.0

    def run(self) -> None:
        first = True
        while self._peek().kind != "end":
            if self._accept("\n", ";", ","):
                continue
            if first and self._accept("function"):
                while self._take().text != "\n":
                    pass
            elif self._accept("return", "end", "endfunction"):
                return
            else:
                self._statement()
                self._expect("\n", ";", ",")
            first = False

    def _statement(self) -> None:
        if self._accept("define_constants"):
            for columns in _INDEX_FUNCTIONS.values():
                self.variables.update({name: _scalar(number) for name, number in columns.items()})
        elif self._accept("["):
            self._name_columns()
        elif not self._accept("clear", "clc"):
            self._assignment()

    def _name_columns(self) -> None:
        names = []
        while not self._accept("]"):
            names.append(self._take().text)
            self._accept(",")
        self._expect("=")
        columns = _INDEX_FUNCTIONS[self._expect(*_INDEX_FUNCTIONS)]
        self.variables.update(zip(names, map(_scalar, columns.values()), strict=False))
        if self._accept("("):
            self._expect(")")

    def _assignment(self) -> None:
        name = self._take()
        if name.kind != "name" or not (self._peek().text == "=" or name.text in self.variables):
            raise _Unsupported("only assignments are read")
        if self._accept("="):
            self.variables[name.text] = self._expression()
            return
        self._expect("(")
        target = self._numbers(self.variables[name.text]).copy()
        cells = self._subscripts(target)
        self._expect("=")
        value, shape = self._numbers(self._expression()), target[cells].shape
        if value.size != 1 and value.squeeze().shape != tuple(size for size in shape if size != 1):
            raise _Unsupported("the two sides differ in size")
        target[cells] = value if value.size == 1 else value.reshape(shape)
        self.variables[name.text] = target

    def _expression(self, binding: int = 0, in_list: bool = False, end: int | None = None) -> Any:
        if sign := self._accept("-", "+"):
            operand = self._numbers(self._expression(max(binding, _SIGN_BINDING), in_list, end))
            value = -operand if sign == "-" else operand
        else:
            value = self._operand(in_list, end)
        while (symbol := self._peek().text) in _OPERATORS and _OPERATORS[symbol][0] > binding:
            # In brackets, `1 -2` is two numbers and `1 - 2` is one.
            if in_list and symbol in "+-" and self._peek().after_space and not self._peek(1).after_space:
                break
            self._take()
            value = self._apply(symbol, value, self._expression(_OPERATORS[symbol][0], in_list, end))
        if binding == 0 and self._accept(":"):
            last = self._numbers(self._expression(0, in_list, end)).item()
            first = self._numbers(value).item()
            self._spend(last - first)
            return np.arange(first, last + 0.5)[None, :]
        return value

    def _apply(self, symbol: str, left: Any, right: Any) -> np.ndarray:
        left, right = self._numbers(left), self._numbers(right)
        scalars = {
            "*": left.size == 1 or right.size == 1,
            "/": right.size == 1,
            "^": left.size == right.size == 1,
        }
        if not scalars.get(symbol, True):
            raise _Unsupported(f"`{symbol}` between matrices is not read; `.{symbol}` works cell by cell")
        self._spend(np.prod(np.broadcast_shapes(left.shape, right.shape), dtype=float))
        return _OPERATORS[symbol][1](left, right)

    def _operand(self, in_list: bool, end: int | None) -> Any:
        token = self._take()
        if token.kind in ("number", "row"):
            return np.array([token.text.split()], dtype=float)
        if token.kind == "text":
            return token.text[1:-1].replace("''", "'")
        if token.text == "(":
            value = self._expression(end=end)
            self._expect(")")
            return value
        if token.text == "[":
            return self._matrix(self._rows("]"))
        if token.text == "{":
            return [item for row, _ in self._rows("}") for item in row]
        if token.text == "end" and end is not None:
            return _scalar(end)
        called = not (in_list and self._peek().after_space) and self._accept("(")
        if token.text in self.variables:
            value = self.variables[token.text]
            return value[self._subscripts(self._numbers(value))] if called else value
        if called and token.text in _FUNCTIONS:
            argument = self._numbers(self._expression(end=end))
            self._expect(")")
            return _FUNCTIONS[token.text](argument)
        if not called and token.text in _CONSTANTS:
            return _scalar(_CONSTANTS[token.text])
        raise _Unsupported(f"{token.text[:40]!r} is not a known variable or function")

    def _rows(self, closer: str) -> list[tuple[list[Any], int]]:
        """The items of each row between brackets, and the position at which the row ends."""
        rows = []
        row: list[Any] = []
        while True:
            if mark := self._accept(";", "\n", closer):
                if row:
                    rows.append((row, self.position))
                if mark == closer:
                    return rows
                row = []
            else:
                row.append(self._expression(in_list=True))
                if not self._accept(",") and not self._peek().after_space:
                    self._expect(";", "\n", closer)
                    self.position -= 1

    def _matrix(self, rows: list[tuple[list[Any], int]]) -> np.ndarray:
        blocks = [np.hstack([self._numbers(item) for item in row]) for row, _ in rows]
        for block, (_, position) in zip(blocks, rows, strict=True):
            if block.shape[1] != blocks[0].shape[1]:
                self.position = position
                raise _Unsupported(
                    f"this row has {block.shape[1]} values, the first has {blocks[0].shape[1]}"
                )
        return np.vstack(blocks) if blocks else np.empty((0, 0))

    def _subscripts(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        axes = []
        for size, closer in zip(matrix.shape, ",)", strict=True):
            numbers = (
                np.arange(1, size + 1) if self._accept(":") else self._numbers(self._expression(end=size))
            )
            self._expect(closer)
            if not np.all((numbers >= 1) & (numbers <= size) & (numbers == np.round(numbers))):
                raise _Unsupported(f"a subscript is outside 1 to {size}")
            axes.append(numbers.ravel().astype(int) - 1)
        self._spend(len(axes[0]) * len(axes[1]))
        return np.ix_(*axes)

    def _numbers(self, value: Any) -> np.ndarray:
        if not isinstance(value, np.ndarray):
            raise _Unsupported("text stands where a number belongs")
        self._spend(value.size)
        return value

    def _spend(self, cells: float) -> None:
        """A few lines could otherwise double a matrix until the memory is full."""
        self.cells_computed += max(cells, 0)
        check_size(self.cells_computed, 2 * MAX_CELLS, "computed values")

    def _peek(self, ahead: int = 0) -> _Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def _take(self) -> _Token:
        if self._peek().kind == "end":
            raise _Unsupported("the file ends in the middle of a statement")
        self.position += 1
        return self.tokens[self.position - 1]

    def _accept(self, *choices: str) -> str | None:
        return self._take().text if self._peek().text in choices else None

    def _expect(self, *choices: str) -> str:
        found = self._take().text
        if found not in choices:
            raise _Unsupported(f"{found[:40]!r} is not expected here")
        return found
