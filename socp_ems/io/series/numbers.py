"""Numbers as people and spreadsheets spell them."""

import re

import numpy as np
import pandas as pd

from socp_ems.errors import InputError

_NO_VALUE_WORDS = r"""- -- --- – — . .. ? * na n/a n/e n.a. n.v. k.a. nan null none nil missing unknown
unavailable #n/a #nv #n/d <na> \n"""
NO_VALUE = frozenset(["", *_NO_VALUE_WORDS.split()])

_LARGEST = 1e30
_AFFIX = r"[€$£¥%]|°[CF]?|[kKM]?(?:Wh?|varh?)|EUR|USD|GBP|CHF|ct|kr"
_AFFIX = rf"(?:{_AFFIX})(?:/[kM]Wh)?"
_LOOKS_NUMERIC = re.compile(
    rf"[-+−–(]? ?(?:{_AFFIX})? ?[-+−–]?(?:\d+|\d{{1,3}}(?:[.,'’ ]\d{{2,3}})*[.,'’ ]\d{{3}}|(?=[.,]\d))"
    rf"(?:[.,]\d*)?(?:[eE][-+]?\d+)? ?(?:{_AFFIX})?[-)]?",
    re.ASCII,
)
# How `spell_exactly` writes a number: it has a point whatever the text cells beside it use.
_EXACT = r"-?\d+\.\d+e[-+]?\d+"
_SPELLINGS = {
    mark: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    r"(?:[eE][-+]?\d+)?"
    for mark, group in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return len(cell) < 50 and _LOOKS_NUMERIC.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return cell.lower() not in NO_VALUE and not is_number(cell)


def holds_numbers(cells: pd.Series) -> bool:
    """Whether a column is one of numbers, perhaps with a few bad cells."""
    every = cells.to_numpy()
    sample = [cell for cell in every[:: len(every) // 100 + 1] if cell.lower() not in NO_VALUE]
    sample = sample or [cell for cell in pd.unique(every) if cell.lower() not in NO_VALUE][:100]
    return 2 * sum(map(is_number, sample)) >= len(sample) > 0


def is_blank(cells: pd.Series, or_zero: bool = False) -> np.ndarray:
    text = cells.astype("string[pyarrow]")
    blank = text.str.lower().isin(NO_VALUE)
    return (blank | text.str.fullmatch("0[.,]?0*") if or_zero else blank).to_numpy(dtype=bool)


def spell_exactly(number: float) -> str:
    """A stored number as text that no decimal mark can misread."""
    if number % 1 == 0 and abs(number) < 1e16:
        return str(int(number))
    return np.format_float_scientific(number, trim="0")


def parse_numbers(
    cells: pd.DataFrame, names: list[str], decimal: str | None, notes: list[str]
) -> pd.DataFrame:
    """The named columns as floats. The other columns can settle the decimal mark."""
    numbers, marks = {}, set()
    file_mark = None
    for name in names:
        if decimal == "." and (plain := _plain_floats(cells[name])) is not None:
            numbers[name] = plain
            continue
        text = _bare(cells[name])
        mark = decimal or _shown_mark(text)
        if mark is None and (doubtful := text.str.contains("[.,]") & ~text.str.fullmatch(_EXACT)).any():
            mark = file_mark = file_mark or _mark_of_file(cells)
            if mark is None:
                raise InputError(
                    f"{_first_cell(cells[name], doubtful)} can have a decimal mark or a thousands separator. "
                    "Set `decimal` to '.' or ','."
                )
        marks.add(mark)
        numbers[name] = _to_floats(text, mark or ".", cells[name])
    if "," in marks:
        notes.append("Numbers have a decimal comma.")
    return pd.DataFrame(numbers, index=cells.index)


def _plain_floats(cells: pd.Series) -> np.ndarray | None:
    """The quick way through a wide table that needs no cleaning."""
    try:
        values = cells.to_numpy().astype(float)
    except ValueError:
        return None
    return None if (np.abs(values) > _LARGEST).any() else values


def _bare(cells: pd.Series) -> pd.Series:
    """The cells with a plain sign in front and no unit; empty where there is no value."""
    text = cells.astype("string[pyarrow]")
    text = text.mask(text.str.lower().isin(NO_VALUE), "")
    if not text.str.contains(r"[^-\d.,e+]|-$").any():
        return text
    units = {found for cell in pd.unique(cells) for found in re.findall(_AFFIX, cell[:50])}
    if len(units) == 1:  # mixed units stay, and are refused as text
        text = text.str.replace(units.pop(), "", regex=False).str.strip()
    for pattern, plain in (
        ("[−–]", "-"),
        ("’", "'"),
        (r"^\((.+)\)$", r"-\1"),
        (r"^(.+)-$", r"-\1"),
        ("^- +", "-"),
    ):
        text = text.str.replace(pattern, plain, regex=True)
    return text.str.strip()


def _shown_mark(text: pd.Series) -> str | None:
    text = text[~text.str.fullmatch(_EXACT)]
    with_point, with_comma = (text.str.fullmatch(_SPELLINGS[mark]) for mark in ".,")
    points, commas = (with_point & ~with_comma).sum(), (with_comma & ~with_point).sum()
    return None if points == commas == 0 else "." if points >= commas else ","


def _mark_of_file(cells: pd.DataFrame) -> str | None:
    marks = {_shown_mark(_bare(cells[name])) for name in cells} - {None}
    return marks.pop() if len(marks) == 1 else None


def _to_floats(text: pd.Series, mark: str, cells: pd.Series) -> np.ndarray:
    exact = text.str.fullmatch(_EXACT)
    bad = ~(exact | text.str.fullmatch(_SPELLINGS[mark]) | (text == ""))
    if not bad.any():
        plain = text.str.replace(f"[{',' if mark == '.' else '.'}' ]", "", regex=True).str.replace(",", ".")
        values = plain.mask(exact, text).mask(text == "", "nan").to_numpy(dtype=object).astype(float)
        bad = np.abs(values) > _LARGEST
    if bad.any():
        raise InputError(
            f"{_first_cell(cells, bad)} is not a number with the decimal mark '{mark}'. "
            "Correct it, empty it or set `decimal`."
        )
    return values


def _first_cell(cells: pd.Series, where: pd.Series | np.ndarray) -> str:
    row = np.asarray(where, dtype=bool).argmax()
    return f"line {cells.index[row]}, column '{cells.name}': {cells.iloc[row][:50]!r}"
