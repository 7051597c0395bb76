"""Finding the column that a user means."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import SequenceMatcher

import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.series.numbers import holds_numbers

MAX_SUGGESTIONS = 5
KEY_NAME = re.compile(
    r"(?i)(?<![a-z])(id|no|nr|number|index|meter|customer|bus|node|zone|area|load|site|name|code|ean|mp[ar]n)$"
)
_NUMBER_NAME = re.compile(r"(?i)(?<![a-z])(id|no|nr|number|code|ean|mp[ar]n)$")


def is_key(cells: pd.Series) -> bool:
    """Whether a column can name the meter or area that a row belongs to."""
    return not holds_numbers(cells) or (
        KEY_NAME.search(str(cells.name)) is not None and cells.str.isdecimal().all()
    )


def is_identifier(cells: pd.Series) -> bool:
    """Whether a column only repeats the number of a meter or an account."""
    return (
        _NUMBER_NAME.search(str(cells.name)) is not None
        and cells.iloc[0].isdecimal()
        and cells.nunique() == 1
    )


@dataclass(frozen=True)
class Columns:
    """The cells beside the times, and the ways to name their columns."""

    cells: pd.DataFrame
    in_file: list[str]  # the file's columns in their order
    aliases: dict[str, list[str]] = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)  # of a long table, whose values have become the columns
    hint: str = ""  # where else in the file a column may be

    def matches(self, wanted: str | int) -> list[str]:
        """The columns with this name, this position in the file, this start of a name, or this other name."""
        names = list(self.cells)
        if str(wanted) in names:
            return [str(wanted)]
        key = " ".join(str(wanted).casefold().split())
        positions = dict(enumerate(self.in_file, 1))
        if key.isdecimal() and not any(
            name.isdecimal() and name != str(at) for at, name in positions.items()
        ):
            by_position = positions.get(int(key[:9]))
            if by_position in names:
                return [str(by_position)]
        for labels in ({name: [name] for name in names}, self.aliases):
            for ending in ("$", r" ?[(\[]", " "):
                starts = re.compile(re.escape(key) + ending).match
                found = [
                    name for name in names if any(starts(own.casefold()) for own in labels.get(name, ()))
                ]
                if found and key:
                    return found
        return []

    def find(self, wanted: str | int, setting: str = "column") -> str:
        found = self.matches(wanted)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"column '{wanted}' can mean several. {self.choice(found, setting)}")
        names = list(self.cells) if setting != "column" else self.numeric() or list(self.cells)
        raise InputError(
            f"has no column '{wanted}'. {self.choice(self._nearest(str(wanted), names), setting)}"
        )

    def numeric(self) -> list[str]:
        return [name for name in self.cells if holds_numbers(self.cells[name])]

    def choice(self, names: Iterable[str], setting: str = "column") -> str:
        """A sentence that asks for one of these columns."""
        listed = f"Its rows are listed by {' and '.join(map(repr, self.keys))}. " if self.keys else ""
        return f"{listed}Set `{setting}` to one of: {some(map(repr, names), MAX_SUGGESTIONS + 3)}. {self.hint}".strip()

    def _nearest(self, wanted: str, names: list[str]) -> list[str]:
        key = wanted.casefold()[:100]

        def likeness(name: str) -> float:
            labels = [label.casefold()[:100] for label in (name, *self.aliases.get(name, ()))]
            # The start of a long name counts as much as the whole of a short one.
            starts = [part for label in labels for part in (label, label[: len(key)])]
            return max(SequenceMatcher(None, key, part).ratio() + (key in part) for part in starts)

        ranked = sorted(names, key=likeness, reverse=True)
        return ranked[:MAX_SUGGESTIONS] if ranked and likeness(ranked[0]) > 0.5 else names
