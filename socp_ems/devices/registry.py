"""The device classes that case files can name, by their `kind`.

A case file only ever gives a key of this table. Code is imported through installed entry points alone.
"""

from collections.abc import Iterator, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any, TypeVar

from socp_ems.errors import InputError, some

if TYPE_CHECKING:
    from socp_ems.devices.base import Device

ENTRY_POINT_GROUP = "socp_ems.devices"
CATEGORIES = ("load", "generation", "storage")
D = TypeVar("D", bound="type[Device]")

BUILT_IN_TYPES: dict[str, "type[Device]"] = {}
_own_types: dict[str, "type[Device]"] = {}


def is_built_in(code: Any) -> bool:
    """Whether this class or function is part of the package."""
    return str(getattr(code, "__module__", "")).startswith("socp_ems.")


def check_labels(cls: "type[Device]") -> None:
    """Raise an InputError unless the class has a `kind` and a `category`."""
    kind, category = getattr(cls, "kind", None), getattr(cls, "category", None)
    if not isinstance(kind, str) or not kind:
        raise InputError(
            f'{cls.__name__} has no `kind`, its type in a case file. Add a line like kind = "my_device".'
        )
    if category not in CATEGORIES and not (category == "network" and hasattr(cls, "position_range")):
        problem = "has no `category`" if category is None else f"has the unknown `category` {category!r}"
        raise InputError(f"{cls.__name__} {problem}. Set it to one of {some(map(repr, CATEGORIES))}.")


def register_device(cls: D) -> D:
    """Make a device class the one that its `kind` names in case files, and return it.

    Defining a class with a `kind` does this already. Call it to choose between two classes of one kind:
    the last to be registered holds. Raises an InputError for the kind of a built-in device.
    """
    if not _is_device_class(cls):
        raise InputError(f"register_device takes a subclass of ems.Device, not {cls!r:.60}.")
    check_labels(cls)
    if is_built_in(cls):
        BUILT_IN_TYPES[cls.kind] = cls
    elif cls.kind in BUILT_IN_TYPES:
        raise InputError(
            f"{cls.__name__}.kind: '{cls.kind}' is that of the built-in {BUILT_IN_TYPES[cls.kind].__name__}. "
            "Choose another."
        )
    else:
        _own_types[cls.kind] = cls
    return cls


def _is_device_class(value: Any) -> bool:
    from socp_ems.devices.base import Device  # it imports this module

    return isinstance(value, type) and issubclass(value, Device)


def _load(point: EntryPoint) -> "type[Device]":
    label = f"The entry point '{point.name} = {point.value}' of the group {ENTRY_POINT_GROUP}"
    try:
        cls = point.load()
    except Exception as error:
        raise InputError(
            f"{label} cannot be loaded ({type(error).__name__}: {str(error).rstrip('.')}). "
            "Repair or reinstall its package."
        ) from error
    if not _is_device_class(cls):
        raise InputError(f"{label} is no subclass of ems.Device. Point it at the class.")
    register_device(cls)
    if cls.kind != point.name:
        raise InputError(f"{label} leads to the kind '{cls.kind}'. Give both the same name.")
    return cls


class _DeviceTypes(Mapping[str, "type[Device]"]):
    """Built-in classes, those defined in this process, and entry points, which load when they are looked up."""

    def __getitem__(self, kind: str) -> "type[Device]":
        if cls := BUILT_IN_TYPES.get(kind) or _own_types.get(kind):
            return cls
        points = {point.value: point for point in entry_points(group=ENTRY_POINT_GROUP, name=kind)}
        if not points:
            raise KeyError(kind)
        if len(points) > 1:
            raise InputError(
                f"Several entry points offer the device type '{kind}': {some(sorted(points))}. "
                "Uninstall all but one."
            )
        known = dict(_own_types)
        try:
            return _load(*points.values())
        except (
            InputError
        ):  # the classes that its module did define would hide the fault from the next look-up
            _own_types.clear()
            _own_types.update(known)
            raise

    def __contains__(self, kind: object) -> bool:
        return kind in BUILT_IN_TYPES or kind in _own_types or kind in self._kinds()

    def __iter__(self) -> Iterator[str]:
        return iter(self._kinds())

    def __len__(self) -> int:
        return len(self._kinds())

    def _kinds(self) -> list[str]:
        return sorted({*BUILT_IN_TYPES, *_own_types, *entry_points(group=ENTRY_POINT_GROUP).names})


DEVICE_TYPES: Mapping[str, "type[Device]"] = _DeviceTypes()
