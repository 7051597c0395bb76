"""The variables of a script (`var @name=value`). The engine sees only their values, which are vetted."""

import re

from socp_ems.errors import InputError
from socp_ems.io.input_files import check_size
from socp_ems.io.networks.opendss import limits
from socp_ems.io.networks.opendss.language import Parameter, quoted, shown

# A variable starts a value, or an item of an array. Node numbers or a file's suffix may follow it.
_USE = re.compile(r"""(?<![^\s,=|(\[{"'])@[^\s,=|.^)\]}"']+""")


class Variables:
    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self._added_characters = 0

    def define(self, parameters: list[Parameter]) -> None:
        for name, value in parameters:
            if not name:  # only asks for a value
                continue
            if not name.startswith("@"):
                raise InputError(f"the variable '{shown(name)}' lacks its '@'. Write '@{shown(name)}'.")
            self._values[name.lower()] = self.expand(value)

    def expand(self, text: str) -> str:
        if "@" not in text:
            return text
        is_array = any(separator in text for separator in " \t,=")
        added = 0

        def value_of(use: re.Match[str]) -> str:
            nonlocal added
            value = self._values.get(use[0].lower())
            if value is None:
                return use[0]
            added += len(value)
            check_size(added, limits.MAX_VARIABLE_CHARACTERS, "characters from variables in one value")
            self._added_characters += len(value)
            check_size(self._added_characters, limits.MAX_TOTAL_BYTES, "characters from variables")
            is_whole_item = is_array and text[use.end() : use.end() + 1] not in (".", "^")
            return quoted(value) if is_whole_item else value

        return _USE.sub(value_of, text)
