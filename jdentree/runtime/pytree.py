"""Immutable pytrees whose static fields are marked in their annotations."""

from dataclasses import Field, dataclass, fields
from typing import Annotated, Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")

Static = Annotated[T, "static"]
Shelved = Annotated[T, "shelved"]  # an array that kernels read only through `take`


def is_marked(field: Field[Any], mark: str) -> bool:
    return mark in getattr(field.type, "__metadata__", ())


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    made: Any = dataclass(cls, frozen=True, eq=False)
    static = [field.name for field in fields(made) if is_marked(field, "static")]
    arrays = [field.name for field in fields(made) if field.name not in static]
    return jax.tree_util.register_dataclass(made, arrays, static)
