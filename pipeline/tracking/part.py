"""What gains, steps, modifiers and projections have in common: frozen settings with a `kind`."""

import functools
import operator
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

MAX_DIMENSION = 64


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [value] if isinstance(value, int | float) else value


def _as_table(value: Any) -> Any:
    return {"kind": value} if isinstance(value, str) else value


Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
_Numbers = Annotated[tuple[Number, ...], Field(min_length=1, max_length=MAX_DIMENSION)]
Vector = Annotated[_Numbers, BeforeValidator(_listed, json_schema_input_type=_Numbers | float)]
FieldName = Annotated[str, Field(min_length=1)]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    kind: str


def one_of(classes: Sequence[type[Part]]) -> Any:
    """The type of a setting that holds one of these parts, as a table or as its bare kind."""
    table: Any = Annotated[functools.reduce(operator.or_, classes), Field(discriminator="kind")]
    kinds: Any = Literal[tuple(part.model_fields["kind"].default for part in classes)]
    return Annotated[table, BeforeValidator(_as_table, json_schema_input_type=table | kinds)]


def per_coordinate(name: str, values: tuple[float, ...], dimension: int) -> tuple[float, ...]:
    """A setting that may be one number for all coordinates, spelled out."""
    if len(values) not in (1, dimension):
        raise ValueError(f"{name} has {len(values)} numbers, but the estimate has {dimension}")
    return values * (dimension // len(values))
