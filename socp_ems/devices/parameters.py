"""Validated parameters, and the values among them that vary with time."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, StrEnum
from numbers import Real
from typing import Annotated, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from pydantic import (
    BaseModel,
    ConfigDict,
    GetCoreSchemaHandler,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
)
from pydantic._internal._model_construction import ModelMetaclass
from pydantic.fields import FieldInfo

from socp_ems.devices.calendar import Setting, clock_edges, clock_hour
from socp_ems.devices.field_docs import Documented
from socp_ems.errors import InputError, suggest

ARGUMENTS = "\n\nArgs:\n"  # starts the list of parameters in a docstring


class Role(StrEnum):
    """What a varying value is. This decides whether it is forecast, and which way an error in it hurts."""

    LOAD = "load"
    HEAT = "heat"
    SOLAR = "solar"
    GENERATION = "generation"
    WEATHER = "weather"
    PRICE = "price"
    SCHEDULE = "schedule"

    @property
    def known_ahead(self) -> bool:
        return self in (Role.PRICE, Role.SCHEDULE)


class Over(Enum):
    """What stands for a value over a step within which it changes. A limit must hold throughout."""

    MEAN = 0
    LOWEST = -1
    HIGHEST = 1


@dataclass(frozen=True, eq=False)
class Scaled:
    """scale x series + offset. Values that share a series share its memory and its forecast."""

    series: pd.Series
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Daily:
    """Values by the local clock. Each holds from its hour until the next one, around midnight."""

    hours: tuple[float, ...]
    values: tuple[float, ...]
    periods: tuple[Setting, ...] = ()  # these replace the values, and a later one an earlier one
    lead_hours: float = 0.0  # read the calendar this far ahead

    def at(self, seconds: np.ndarray, hour_of_day: np.ndarray, tz: Any) -> np.ndarray:
        seconds, hour_of_day = seconds + 3600 * self.lead_hours, (hour_of_day + self.lead_hours) % 24
        values = np.array(self.values)[np.searchsorted(self.hours, hour_of_day + 1e-9) - 1]
        for period in self.periods:
            for span in period.spans(seconds[0], seconds[-1] + 1, tz):
                values[slice(*np.searchsorted(seconds, span))] = period.value
        return values

    def sample_edges(self, tz: Any) -> list[int]:
        """See `Period.sample_edges`."""
        changes = np.array(self.hours)[np.array(self.values) != np.roll(self.values, 1)].tolist()
        edges = [*clock_edges(changes, tz), *(edge for p in self.periods for edge in p.sample_edges(tz))]
        return [] if self.lead_hours else edges

    def times(self, factor: float) -> Daily:
        periods = tuple(p.model_copy(update={"value": factor * p.value}) for p in self.periods)
        return replace(self, values=tuple(factor * value for value in self.values), periods=periods)


Signal = float | Scaled | Daily


class Varying(NamedTuple):
    signal: Signal
    role: Role
    minimum: float = -math.inf
    over: Over = Over.MEAN


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(
            f"{value!r:.40} is not a finite number, a series, or values by time of day "
            'like { "00:00" = 0.12, "08:00" = 0.2 }'
        )
    return float(value)


def to_signal(value: Any, find_series: Callable[[str], pd.Series] | None = None) -> Signal:
    """A case file names its series, and `find_series` finds them."""
    if isinstance(value, Scaled | Daily):
        return value
    if isinstance(value, pd.Series):
        return Scaled(value)
    if isinstance(value, str):
        value = {"series": value}
    if not isinstance(value, Mapping):
        return _number(value)
    if "series" in value:
        keys = ("series", "scale", "offset")
        if unknown := set(value) - set(keys):
            raise ValueError(f"unknown key '{(key := unknown.pop())}'. {suggest(key, keys)}")
        series = value["series"]
        if not isinstance(series, pd.Series):
            if find_series is None:
                raise ValueError(f"'{series}' is text. Give a number or a pandas Series")
            series = find_series(series)
        return Scaled(series, _number(value.get("scale", 1.0)), _number(value.get("offset", 0.0)))
    if "periods" in value or "otherwise" in value:
        return _calendar(value)
    if not value:
        raise ValueError("the table is empty. Give values by time of day")
    hours, values = zip(*sorted((clock_hour(key) % 24, _number(v)) for key, v in value.items()), strict=True)
    return Daily(hours, values)


def _calendar(table: Mapping[str, Any]) -> Daily:
    if set(table) != {"periods", "otherwise"} or not isinstance(table["periods"], list | tuple):
        raise ValueError("a calendar has two keys: a list of `periods`, and the value `otherwise`")
    if isinstance(usual := to_signal(table["otherwise"]), Scaled):
        raise ValueError("`otherwise` is a series. Give a number, or values by time of day")
    try:
        periods = tuple(map(Setting.model_validate, table["periods"]))
    except ValidationError as error:
        raise ValueError(" ".join(explain(error, Setting, "periods"))) from None
    return replace(usual, periods=periods) if isinstance(usual, Daily) else Daily((0.0,), (usual,), periods)


_NUMBER = {"type": "number"}
_SIGNAL_SCHEMA = {
    "anyOf": [
        _NUMBER,
        {"type": "string", "description": "The name of a series"},
        {
            "type": "object",
            "properties": {"series": {"type": "string"}, "scale": _NUMBER, "offset": _NUMBER},
            "required": ["series"],
            "additionalProperties": False,
        },
        {"type": "object", "patternProperties": {r"^\d{1,2}:\d\d$": _NUMBER}, "additionalProperties": False},
        {"type": "object", "required": ["periods", "otherwise"]},
    ]
}


@dataclass(frozen=True)
class Varies:
    """Marks a parameter that may change with time: `demand_kw: Annotated[float, Varies("load")]`.

    It then takes a number, a series, or values by time of day, and a `View` gives its value in each step.

    Args:
        role: A series of "load", "heat", "solar", "generation" or "weather" is forecast. One of "price" or
            "schedule" is known ahead.
        minimum: The least value that it, or a forecast of it, may have. If unset, zero for load, heat, solar
            and generation, and none for the other roles.
        over: What stands for it over a step within which it changes.
    """

    role: Role | str
    minimum: float | None = None
    over: Over = Over.MEAN

    def __post_init__(self) -> None:
        if self.role not in list(Role):
            raise InputError(f"Varies: there is no role '{self.role}'. {suggest(self.role, Role)}")

    @property
    def lowest(self) -> float:
        if self.minimum is not None:
            return self.minimum
        return 0.0 if self.role in (Role.LOAD, Role.HEAT, Role.SOLAR, Role.GENERATION) else -math.inf

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return handler.generate_schema(AnySignal)


def _validate_signal(value: Any, info: ValidationInfo) -> Signal:
    return to_signal(value, info.context)


AnySignal = Annotated[Any, PlainValidator(_validate_signal), WithJsonSchema(_SIGNAL_SCHEMA)]
Price = Annotated[AnySignal, Varies(Role.PRICE)]
Schedule = Annotated[AnySignal, Varies(Role.SCHEDULE)]
Allowance = Annotated[AnySignal, Varies(Role.SCHEDULE, minimum=0.0)]
PowerLimit = Annotated[AnySignal, Varies(Role.SCHEDULE, minimum=0.0, over=Over.LOWEST)]


def explain(error: ValidationError, model: type[BaseModel], prefix: str = "") -> list[str]:
    """One sentence for each problem, starting with the field."""
    problems = []
    for item in error.errors():
        field = ".".join([*([prefix] if prefix else []), *map(str, item["loc"])])
        if item["type"] == "extra_forbidden":
            text = f"unknown key. {suggest(item['loc'][-1], _keys_at(model, item['loc'][:-1]))}"
        elif item["type"] == "missing":
            text = "this key is required. Add it."
        elif item["type"] == "value_error":
            text = f"{str(item['ctx']['error']).rstrip('.?')}{'?' if item['msg'].endswith('?') else '.'}"
        else:
            text = f"{item['msg'].replace('Input should', 'must')}, not {item['input']!r:.40}."
        problems.append(f"{field}: {text}" if field else text)
    return problems


def _keys_at(model: type[BaseModel], path: tuple[int | str, ...]) -> list[str]:
    """The keys of the table that `path` leads to."""

    def nested(annotation: Any) -> type[BaseModel] | None:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return annotation
        return next(filter(None, map(nested, getattr(annotation, "__args__", ()))), None)

    for key in path:
        if key in model.model_fields:
            model = nested(model.model_fields[str(key)].annotation) or model
    return list(model.model_fields)


def _describe(name: str, field: FieldInfo) -> str:
    need = "required" if field.is_required() else "optional"
    notes = [f"default {field.default!r}" if isinstance(field.default, str | int | float) else need]
    notes += ["may vary with time" for mark in field.metadata if isinstance(mark, Varies)]
    return f"    {name} ({', '.join(notes)}): {field.description or ''}".rstrip()


class _ExplainErrors(ModelMetaclass):
    def __call__(cls, *args: Any, **fields: Any) -> Any:
        model = cast(type[BaseModel], cls)
        if args:
            raise InputError(f"{cls.__name__} takes its values by name: {', '.join(model.model_fields)}.")
        try:
            return super().__call__(**fields)
        except ValidationError as error:
            label = f"{cls.__name__} '{fields['name']}'" if "name" in fields else cls.__name__
            raise InputError(f"{label}: {' '.join(explain(error, model))}") from None


class Parameters(Documented, metaclass=_ExplainErrors):
    """Immutable values, checked when they are made."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """List the fields in its docstring, for `help`."""
        super().__pydantic_init_subclass__(**keywords)
        if cls.__doc__ and "Args:" not in cls.__doc__ and cls.model_fields:
            lines = (_describe(name, field) for name, field in cls.model_fields.items())
            cls.__doc__ = inspect.cleandoc(cls.__doc__) + ARGUMENTS + "\n".join(lines)

    def varying(self) -> dict[str, Varying]:
        """The fields that may change with time, where they are set."""
        return {
            name: Varying(to_signal(value), Role(mark.role), mark.lowest, mark.over)
            for name, field in type(self).model_fields.items()
            for mark in field.metadata
            if isinstance(mark, Varies) and (value := getattr(self, name)) is not None
        }
