"""MATLAB text to statements, each a list of tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from socp_ems.io.input_files import check_size

MAX_TOKENS = 2_000_000
NESTING = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}

_NUMBER = r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?"
_TOKEN = re.compile(
    r"(?P<space>[ \t\f\xa0]++|\.\.\.[^\n]*+\n?(?:%[^\n]*+\n)*+|[%#][^\n]*+)"
    # A line of plain numbers is one token, which keeps large tables quick.
    rf"|(?P<row>(?<=\n)-?{_NUMBER}(?:[ \t]++-?{_NUMBER})++(?=[ \t]*+[;\n%]))"
    rf"|(?P<number>{_NUMBER})|(?P<name>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)"
    r"|(?P<text>(?<![\w)\]}'.])'(?:[^'\n]|'')*+'|\"[^\"\n]*+\")"
    r"|(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||.)",
    re.DOTALL | re.ASCII,
)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    after_space: bool


Statement = list[Token]


def split_statements(text: str) -> list[Statement]:
    """A comma, a semicolon or a line's end closes a statement, unless it stands between brackets."""
    statements: list[Statement] = [[]]
    depth = 0
    for count, token in enumerate(_tokens("\n".join(_lines(text)))):
        check_size(count, MAX_TOKENS, "words")
        depth += NESTING.get(token.text, 0)
        if depth <= 0 and token.text in ("\n", ";", ","):
            statements.append([])
            depth = 0
            continue
        statements[-1].append(token)
        if depth == 0 and token.text in ("else", "try", "otherwise"):  # a statement may follow at once
            statements.append([])
    return [statement for statement in statements if statement]


def _lines(text: str) -> Iterator[str]:
    """Without indents, and with the lines from `%{` to `%}` as plain comments."""
    depth = 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        yield "%" if depth else line.lstrip(" \t")
        if depth and line.strip() == "%}":
            depth -= 1


def _tokens(text: str, line: int = 1, after_space: bool = False) -> Iterator[Token]:
    for match in _TOKEN.finditer(text):
        if match.lastgroup == "row" and after_space:  # it continues a line, so it may finish a sum
            yield from _tokens(match[0], line, after_space)
        elif match.lastgroup != "space":
            yield Token(str(match.lastgroup), match[0], line, after_space)
        after_space = match.lastgroup == "space"
        line += match[0].count("\n")
