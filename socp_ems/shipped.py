"""Where the built-in cases and profiles lie."""

from pathlib import Path
from typing import Literal


def shipped_folder(name: Literal["networks", "forecasting"]) -> Path:
    """A data folder: inside the package when installed from a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / f"shipped_{name}"
    return installed if installed.is_dir() else package.parent / name
