"""The buses that the options of a study name."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema


def to_bus(value: Any) -> int | str:
    if isinstance(value, bool) or not isinstance(value, Integral | str):
        raise ValueError(f"{value!r:.40} is no bus. Give its index, or in an OpenDSS circuit its name")
    return str(value) if isinstance(value, str) else int(value)


def _to_buses(value: Any) -> tuple[int | str, ...] | None:
    if value is None:
        return None
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    if not (buses := tuple(map(to_bus, value if is_list else [value]))):
        raise ValueError("the list is empty. Name a bus, or leave the key out to take the usual ones")
    return buses


Buses = Annotated[
    Any,
    PlainValidator(_to_buses),
    WithJsonSchema({"type": "array", "minItems": 1, "items": {"type": ["integer", "string"]}}),
]
