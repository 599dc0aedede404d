"""Immutable pytrees whose static fields are marked in their annotations."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")

Static = Annotated[T, "static"]


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    made: Any = dataclass(cls, frozen=True, eq=False)
    static = [field.name for field in fields(made) if "static" in getattr(field.type, "__metadata__", ())]
    arrays = [field.name for field in fields(made) if field.name not in static]
    return jax.tree_util.register_dataclass(made, arrays, static)
