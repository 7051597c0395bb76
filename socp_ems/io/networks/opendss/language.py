"""The words and the punctuation of OpenDSS scripts, as the installed engine knows them."""

import math
import re
import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from socp_ems.errors import InputError, suggest
from socp_ems.io.input_files import check_size, float_or_nan
from socp_ems.io.networks.opendss import limits
from socp_ems.io.networks.opendss.runner import new_engine

# A name and a value. The name is empty where the value is given by position.
Parameter = tuple[str, str]

_PLAIN = re.compile(r"[\w.+\-]+")
_QUOTES = ('""', "''", "[]", "()", "{}")
_MAX_SHOWN_CHARACTERS = 60
# The parser that the engine lends has no table of variables, and crashes the process on "@name".
_MASKED_AT = "\x01"


def require_engine() -> None:
    try:
        import dss  # noqa: F401
    except ImportError:
        raise InputError(
            'OpenDSS files need the package dss-python. Install it with: pip install "socp-ems[opendss]"'
        ) from None


class Names:
    """The engine's commands, its options, or the properties of one class: in lower case and in its order."""

    def __init__(self, kind: str, names: Iterable[str]) -> None:
        self._kind = kind
        self._names = [name.lower() for name in names]
        # A full name wins. An abbreviation means the first name that starts with it.
        self._positions = {name: position for position, name in enumerate(self._names)}
        for position, name in enumerate(self._names):
            for length in range(1, len(name)):
                self._positions.setdefault(name[:length], position)

    def full(self, word: str) -> str:
        return self._names[self._position(word)]

    def resolve(self, parameters: Iterable[Parameter]) -> list[Parameter]:
        """The parameters under their full names. One without a name follows the one before it."""
        resolved = []
        position = -1
        for name, value in parameters:
            position = self._position(name) if name else position + 1
            if position == len(self._names):
                raise InputError(f"the value '{shown(value)}' is one too many. Name it, or remove it.")
            resolved.append((self._names[position], value))
        return resolved

    def _position(self, word: str) -> int:
        try:
            return self._positions[word.lower()]
        except KeyError:
            hint = suggest(shown(word).lower(), self._names)
            raise InputError(f"'{shown(word)}' is not {self._kind}. {hint}") from None


class Language:
    """Asks an engine of its own, which never runs a line of a user's script."""

    def __init__(self) -> None:
        self._engine = new_engine()
        self._lock = threading.Lock()
        self._properties: dict[str, Names] = {}
        executive = self._engine.Executive
        self.commands = Names(
            "an OpenDSS command", map(executive.Command, range(1, executive.NumCommands + 1))
        )
        self.options = Names("an OpenDSS option", map(executive.Option, range(1, executive.NumOptions + 1)))
        self.classes = [name.lower() for name in self._engine.Classes]

    def properties(self, class_name: str) -> Names:
        from dss import DSSException

        with self._lock:
            if class_name not in self._properties:
                # Only an object lists its properties.
                self._engine.Text.Command = "clear"
                self._engine.Text.Command = "new circuit.sample"
                with suppress(DSSException):  # a control complains that it has nothing to control
                    self._engine.Text.Command = f"new {class_name}.sample"
                names = self._engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames
                self._properties[class_name] = Names(f"a property of {class_name}", names)
            return self._properties[class_name]

    def split(self, text: str) -> list[Parameter]:
        """The parameters of a line, without quotes and comment. As in OpenDSS, an empty value ends it."""
        parameters: list[Parameter] = []
        parser = self._engine.Parser
        with self._lock:
            parser.CmdString = text.replace("@", _MASKED_AT)
            while len(parameters) <= limits.MAX_PARAMETERS:
                name = parser.NextParam
                value = parser.StrValue
                if not value:
                    break
                parameters.append((name.replace(_MASKED_AT, "@"), value.replace(_MASKED_AT, "@")))
        check_size(len(parameters), limits.MAX_PARAMETERS, "parameters on a line")
        return parameters

    def number(self, value: str) -> float:
        """The value of a number or of in-line arithmetic, or else NaN."""
        from dss import DSSException

        number = float_or_nan(value)
        if not math.isnan(number):
            return number
        parser = self._engine.Parser
        with self._lock, suppress(DSSException):
            parser.CmdString = quoted(value).replace("@", _MASKED_AT)
            _ = parser.NextParam
            number = parser.DblValue
        return number


@cache
def language() -> Language:
    require_engine()
    return Language()


def quoted(value: str) -> str:
    """The value, written so that the engine reads it as one value, whatever it holds."""
    if _PLAIN.fullmatch(value) and value.lower() != "pi":  # arithmetic works only within quotes
        return value
    if value.startswith("@"):  # the engine would put in a value of its own, which nobody has vetted
        raise InputError(
            f"'{shown(value)}' uses a variable that is not defined. Define it first, with 'var'."
        )
    for opening, closing in map(tuple, _QUOTES):
        if closing not in value:
            return opening + value + closing
    raise InputError(f"the value '{shown(value)}' holds every kind of quote. Remove some of them.")


def joined(parameters: Iterable[Parameter]) -> str:
    return " ".join(f"{name}={quoted(value)}" if name else quoted(value) for name, value in parameters)


def shown(text: str) -> str:
    """A user's text, short enough for a message."""
    return text if len(text) <= _MAX_SHOWN_CHARACTERS else text[:_MAX_SHOWN_CHARACTERS] + "..."
