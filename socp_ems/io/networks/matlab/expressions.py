"""The value of a MATLAB expression, given the variables so far."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from socp_ems.io.networks.matlab import arrays
from socp_ems.io.networks.matlab.arrays import Budget, Subscript, Unsupported, matrix, numbers
from socp_ems.io.networks.matlab.tokens import NESTING, Statement, Token

# From the loosest binding to the tightest. `sign` stands for a leading -, + or ~.
_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* .* / ./", "sign", "^ .^ ' .'")
_BINDING = {symbol: level for level, symbols in enumerate(_LEVELS, 1) for symbol in symbols.split()}
_SIGN_BINDING = _BINDING.pop("sign")


@dataclass(frozen=True)
class Unknown:
    """Stands for a value that could not be worked out, and for every value that is made from it."""

    line: int
    source: str
    reason: str

    def __str__(self) -> str:
        return f"line {self.line}: cannot interpret `{self.source}`: {self.reason}"


class NotKnown(Exception):
    def __init__(self, value: Unknown) -> None:
        self.value = value


@dataclass
class Workspace:
    lines: list[str]
    variables: dict[str, Any]
    budget: Budget

    def unknown(self, line: int, reason: str) -> Unknown:
        return Unknown(line, self.lines[line - 1].strip()[:80], reason)

    def find(self, name: str) -> Any:
        """A variable or a dotted field; None if there is none."""
        value: Any = self.variables
        for part in name.split("."):
            value = value.get(part) if isinstance(value, dict) else None
            if isinstance(value, Unknown):
                raise NotKnown(value)
        return value

    def store(self, name: str, value: Any, line: int) -> None:
        *parents, field = name.split(".")
        struct = self.variables
        for part in parents:
            held = struct.get(part)
            if held is None or (isinstance(held, np.ndarray) and not held.size):
                struct[part] = {}
            elif not isinstance(held, dict):
                if not isinstance(held, Unknown):
                    struct[part] = self.unknown(line, f"`{part}` has no fields")
                return
            struct = struct[part]
        struct[field] = value


class Parser:
    """Reads one statement from left to right, and computes as it goes."""

    def __init__(self, tokens: Statement, workspace: Workspace, pad_rows: bool = False) -> None:
        self.tokens = [*tokens, Token("stop", "", tokens[-1].line, False)]
        self.position = 0
        self.workspace = workspace
        self.budget = workspace.budget
        self.pad_rows = pad_rows  # fill short rows with NaN, where MATLAB would stop

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn any failure into NotKnown, with the line and a reason in our words."""
        try:
            with np.errstate(all="raise", under="ignore"):
                yield
            return
        except Unsupported as error:
            reason = str(error)
        except ValueError:
            reason = "the sizes of its matrices do not agree"
        except ArithmeticError:
            reason = "its result is not a finite real number"
        except RecursionError:
            reason = "it is nested too deeply"
        raise NotKnown(self.workspace.unknown(self.tokens[max(self.position - 1, 0)].line, reason))

    def rest(self) -> Any:
        """The value of all that is left of the statement."""
        value = self._expression()
        self.expect("")
        return value

    def subscripts(self, source: np.ndarray) -> list[Subscript]:
        """From after the opening bracket to the closing one."""
        start = self.position
        self._skip_to(",")
        sizes = source.shape if self._peek().text == "," else (source.size,)
        self.position = start
        found: list[Subscript] = []
        for size, closer in zip(sizes, ",)"[-len(sizes) :], strict=True):
            found.append(None if self.accept(":") else numbers(self._expression(end=size)))
            self.expect(closer)
        return found

    def _expression(self, binding: int = 0, in_list: bool = False, end: int | None = None) -> Any:
        if sign := self.accept("-", "+", "~", "!"):
            operand = self._expression(max(binding, _SIGN_BINDING), in_list, end)
            value = arrays.operate(sign if sign in "-+" else "==", matrix(0), operand, self.budget)
        else:
            value = self._operand(in_list, end)
        while (level := _BINDING.get(symbol := self._peek().text, 0)) > binding:
            # In brackets, `1 -2` is two numbers and `1 - 2` is one.
            if in_list and symbol in "+-" and self._peek().after_space and not self._peek(1).after_space:
                break
            self.take()
            if symbol in ("'", ".'"):
                value = value if isinstance(value, list) else numbers(value).T
            elif symbol == ":":
                bounds = [value, self._expression(level, in_list, end)]
                if self.accept(":"):
                    bounds.append(self._expression(level, in_list, end))
                value = arrays.number_range(bounds, self.budget)
            elif symbol in ("&&", "||") and not in_list and arrays.is_true(value) == (symbol == "||"):
                self._skip_to(",", "||")  # the right side may name what does not exist
                value = matrix(symbol == "||")
            else:
                value = arrays.operate(symbol, value, self._expression(level, in_list, end), self.budget)
        return value

    def _operand(self, in_list: bool, end: int | None) -> Any:
        token = self.take()
        if token.kind in ("number", "row"):
            return np.array([token.text.lower().replace("d", "e").split()], dtype=float)
        if token.kind == "text":
            return token.text[1:-1].replace("''", "'")
        if token.text == "(":
            value = self._expression(end=end)
            self.expect(")")
            return value
        if token.text == "[":
            return self._matrix(self._rows("]", end))
        if token.text == "{":
            return [item for row, _ in self._rows("}", end) for item in row]
        if token.text == "end" and end is not None:
            return matrix(end)
        if token.kind != "name":
            raise _unexpected(token)
        called = not (in_list and self._peek().after_space) and self.accept("(")
        if (value := self.workspace.find(token.text)) is not None:
            return arrays.select(value, self.subscripts(numbers(value)), self.budget) if called else value
        if token.text == "struct":
            return self._struct() if called else {}
        if not called and token.text in arrays.CONSTANTS:
            return matrix(arrays.CONSTANTS[token.text])
        arguments = []
        while called and not self.accept(")"):
            arguments.append(self._expression(end=end))
            if self._peek().text != ")":
                self.expect(",")
        match token.text, arguments:
            case "isfield", [dict(struct), str(field)]:
                if isinstance(struct.get(field), Unknown):  # it may or may not have been assigned
                    raise NotKnown(struct[field])
                return matrix(field in struct)
        return arrays.call(token.text, arguments, self.budget)

    def _struct(self) -> dict[str, Any]:
        """`struct('name', value, ...)`. A value that cannot be worked out spoils only its own field."""
        fields: dict[str, Any] = {}
        while not self.accept(")"):
            if not isinstance(name := self._expression(), str):
                raise Unsupported("a field's name must be a text")
            self.expect(",")
            start = self.position
            try:
                with self.explaining():
                    fields[name] = self._expression()
            except NotKnown as error:
                fields[name], self.position = error.value, start
                self._skip_to(",")
            if isinstance(cells := fields[name], list):
                if len(cells) != 1:
                    raise Unsupported("an array of structs is not read")
                fields[name] = cells[0]
            self.accept(",")
        return fields

    def _rows(self, closer: str, end: int | None) -> list[tuple[list[Any], int]]:
        """The items of each row between brackets, and the position at which the row ends."""
        rows = []
        row: list[Any] = []
        while True:
            if mark := self.accept(";", "\n", closer):
                if row:
                    rows.append((row, self.position))
                if mark == closer:
                    return rows
                row = []
            else:
                row.append(self._expression(in_list=True, end=end))
                if not self.accept(",") and not self._peek().after_space:
                    self.expect(";", "\n", closer)
                    self.position -= 1

    def _matrix(self, rows: list[tuple[list[Any], int]]) -> np.ndarray:
        joined = [(arrays.join(row, 1, self.budget), position) for row, position in rows]
        blocks = {position: block for block, position in joined if block.size}
        widths = [block.shape[1] for block in blocks.values()]
        widest = max(widths, default=0)
        for (position, block), width in zip(blocks.items(), widths, strict=True):
            if self.pad_rows and width < widest:
                self.budget.spend(len(block), widest)
                blocks[position] = np.hstack([block, np.full((len(block), widest - width), np.nan)])
            elif not self.pad_rows and width != widths[0]:
                self.position = position
                raise Unsupported(f"this row has {width} values, the first has {widths[0]}")
        return arrays.join([*blocks.values()] or [block for block, _ in joined], 0, self.budget)

    def _skip_to(self, *stops: str) -> None:
        """Go to the next of these symbols, or else to the end of the brackets that we are in."""
        depth = 0
        while (text := self._peek().text) and not (depth == 0 and text in stops):
            depth += NESTING.get(text, 0)
            if depth < 0:
                return
            self.position += 1

    def _peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self._peek()
        self.position = min(self.position + 1, len(self.tokens))
        return token

    def accept(self, *choices: str) -> str | None:
        return self.take().text if self._peek().text in choices else None

    def expect(self, *choices: str) -> None:
        if (token := self.take()).text not in choices:
            raise _unexpected(token)


def _unexpected(token: Token) -> Unsupported:
    if not token.text.strip():
        return Unsupported("the statement is not complete")
    return Unsupported(f"`{token.text[:40]}` is not expected here")
