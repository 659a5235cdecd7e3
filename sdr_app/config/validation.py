"""The base of every validated settings table, and its error messages."""

from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from sdr_app.errors import SounderError, suggest
from sdr_app.units import parse_hz, parse_seconds

Hertz = Annotated[float, BeforeValidator(lambda v: parse_hz(v) if isinstance(v, str) else v)]
Seconds = Annotated[float, BeforeValidator(lambda v: parse_seconds(v) if isinstance(v, str) else v)]


class Settings(BaseModel):
    """An immutable table that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Settings)


def validate(model: type[S], values: Any, source: str) -> S:
    """Build `model` from plain values, or raise one message naming each fault in `source`."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = [_describe(model, fault) for fault in error.errors()[:5]]
        raise SounderError(f"{source}: " + " ".join(faults)) from None


def updated(settings: S, changes: dict[str, Any], source: str = "options") -> S:
    """A validated copy with the nested `changes` laid over what was set before."""
    return validate(type(settings), merged(explicit(settings), changes), source)


def explicit(settings: Settings) -> dict[str, Any]:
    """Only the values that somebody chose, as JSON types."""
    return settings.model_dump(mode="json", exclude_unset=True)


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Nested tables combined, `changes` winning."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def _tables(model: type[Settings]) -> dict[str, type[Settings]]:
    return {
        name: kind
        for name, field in model.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and not get_args(kind) and issubclass(kind, Settings)
    }


def _describe(model: type[Settings], fault: Any) -> str:
    path = [str(part) for part in fault["loc"]]
    key = ".".join(path)
    if fault["type"] == "extra_forbidden":
        table = model
        for part in path[:-1]:
            table = _tables(table).get(part, table)
        homes = [name for name, kind in _tables(model).items() if path[-1] in kind.model_fields]
        cure = f"It belongs under [{homes[0]}]." if homes else suggest(path[-1], table.model_fields)
        return f"unknown key '{key}'. {cure}"
    if fault["type"] == "missing":
        return f"'{key}' is missing; add it."
    message = fault["msg"].removeprefix("Value error, ").rstrip(".")
    if fault["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]}, not {str(fault['input'])[:60]!r}"
    return f"{key}: {message}." if key else f"{message}."
