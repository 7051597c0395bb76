"""The files that a case file names."""

from collections.abc import Iterator
from typing import Any


def named_files(keys: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each table that names a file, and the key under which it does."""
    for key, value in keys.items():
        if isinstance(value, dict):
            yield from named_files(value)
        elif isinstance(value, str) and (key == "file" or key.endswith("_file")):
            yield keys, key
