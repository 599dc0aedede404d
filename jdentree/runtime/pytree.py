"""Immutable pytrees whose static fields are marked in their annotations."""

from dataclasses import dataclass, fields
from typing import Annotated, TypeVar, dataclass_transform

import jax

T = TypeVar("T")

Static = Annotated[T, "static"]


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    every = fields(dataclass(cls, frozen=True, eq=False))  # type: ignore[arg-type]
    static = [field.name for field in every if "static" in getattr(field.type, "__metadata__", ())]
    return jax.tree_util.register_dataclass(cls, [f.name for f in every if f.name not in static], static)
