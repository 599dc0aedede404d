"""Many pytrees of one structure as one, and a function of each of them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields, is_dataclass, replace
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jdentree.runtime.arrays import Shelf, is_traced, starts_of
from jdentree.runtime.forms import each
from jdentree.runtime.pytree import Static, is_marked, pytree

T = TypeVar("T")


@pytree
class Whole:
    """A pytree that stacks only with those of the same shapes, and whose tables are not shelved."""

    structure: Static[Any]
    leaves: tuple[Any, ...]

    @staticmethod
    def of(tree: Any) -> "Whole":
        leaves, structure = jax.tree.flatten(tree)
        return Whole(structure, tuple(leaves))

    @property
    def key(self) -> Hashable:
        return self.structure, tuple(map(np.shape, self.leaves))

    @property
    def tree(self) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves)


def _padded(arrays: Sequence[Any], first: int) -> tuple[ModuleType, list[Any]]:
    """With zeros, to one size on each axis from `first` on."""
    xp = jnp if any(map(is_traced, arrays)) else np
    shape = np.max([np.shape(array)[first:] for array in arrays], axis=0)

    def pad(array: Any) -> Any:
        spare = [0] * first + (shape - np.shape(array)[first:]).astype(int).tolist()
        return xp.pad(array, [(0, size) for size in spare]) if any(spare) else xp.asarray(array)

    return xp, list(map(pad, arrays))


def _shelved(*tables: Any) -> Shelf:
    xp, parts = _padded(tables, 1)
    return Shelf(xp.concatenate(parts), starts_of(np.array(list(map(len, parts)))).astype(np.int32))  # type: ignore[arg-type]


def stack(members: Sequence[Any]) -> Any:
    """Arrays gain a first axis, and tables are shelved. A static number is a bound, and takes the largest."""
    first: Any = members[0]
    if isinstance(first, tuple):
        parts = (stack(own) for own in zip(*members, strict=True))
        return getattr(first, "_make", tuple)(parts)
    if first is None:
        return first
    if not is_dataclass(first):
        xp, arrays = _padded(members, 0)
        return xp.stack(arrays)
    found = {}
    for field in fields(first):
        own = [getattr(member, field.name) for member in members]
        if is_marked(field, "static"):
            found[field.name] = max(own) if isinstance(own[0], int) else own[0]
        else:
            found[field.name] = jax.tree.map(_shelved, *own) if is_marked(field, "shelved") else stack(own)
    return replace(first, **found)  # type: ignore[type-var]


def over_stack(function: Callable[[Any], T], stacked: Any, together: bool) -> T:
    """`function` of each member: as one batch if `together`, and else as the platform prefers."""
    nodes, structure = jax.tree.flatten(stacked, is_leaf=lambda node: isinstance(node, Shelf))

    def one(own: list[Any]) -> T:
        pairs = zip(nodes, own, strict=True)
        leaves = [Shelf(node.whole, part) if isinstance(node, Shelf) else part for node, part in pairs]
        return function(jax.tree.unflatten(structure, leaves))

    mapped = [node.start if isinstance(node, Shelf) else node for node in nodes]
    return jax.vmap(one)(mapped) if together else each(one, mapped)
