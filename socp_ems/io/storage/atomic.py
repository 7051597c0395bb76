"""Writes that leave either the old file or the new one, whatever stops them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from socp_ems.errors import EmsError, InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once the block has ended well."""
    draft = path.with_name(f".{path.stem}.{os.getpid()}.draft{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise EmsError(
            f"{path}: cannot be written ({error.strerror or error}). What was there is unchanged. "
            "Free some space, or choose another folder."
        ) from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def remove_drafts(folder: Path) -> None:
    """Delete what writers left behind when they were killed."""
    for draft in folder.glob(".*.[0-9]*.draft.*"):
        draft.unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    """Find out before long work, and not after it, that there is no place for its results."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be a folder ({error.strerror}). Choose another.") from None
