"""Models as single pytree nodes, which are quick to pass to `jit` and which `jax.export` can serialise."""

import hashlib
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import FrozenInstanceError
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import jax
import numpy as np

from jdentree.runtime.arrays import is_traced
from jdentree.runtime.workers import in_threads

T = TypeVar("T")
S = TypeVar("S", bound="Sealed")
_ALIVE: "WeakValueDictionary[bytes, _Structure]" = WeakValueDictionary()


class _Structure:
    """All of a model but its arrays. A serialised program holds just a digest of it."""

    def __init__(self, tree: Any = None, digest: bytes | None = None) -> None:
        self.tree = tree
        if digest is not None:
            self.digest = digest

    @cached_property
    def digest(self) -> bytes:
        with np.printoptions(threshold=sys.maxsize, precision=9, linewidth=80, legacy=False):
            digest = hashlib.sha256(repr(self.tree).encode()).digest()
        _ALIVE[digest] = self
        return digest

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, _Structure):
            return self is other
        if self.tree is None or other.tree is None:
            return self.digest == other.digest
        return self.tree == other.tree

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return f"structure {self.digest.hex()[:8]}"


class Sealed:
    """An immutable holder of one pytree, `_parts`."""

    def __init__(self, _parts: Any) -> None:
        self.__dict__["_parts"] = _parts

    def __init_subclass__(cls, *, name: str | None = None) -> None:
        if name is not None:
            jax.tree_util.register_pytree_node(cls, lambda model: model._flat, cls._unflatten)
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=name,
                serialize_auxdata=lambda structure: structure.digest,
                deserialize_auxdata=lambda digest: _Structure(digest=bytes(digest)),
            )

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}: a model is immutable")

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return type(self), (self._parts,)

    def _kept(self, name: Hashable, make: Callable[[], T]) -> T:
        """`make()`, which is kept for as long as the model is, unless the model is traced."""
        if name not in (kept := self.__dict__.setdefault("_derived", {})):
            if is_traced(self._flat[0]):
                return make()
            kept[name] = next(in_threads(lambda _: make(), [None], apart=True))  # outside the caller's trace
        return kept[name]

    @cached_property
    def _flat(self) -> tuple[Sequence[Any], _Structure]:
        leaves, tree = jax.tree.flatten(self._parts)
        return leaves, _Structure(tree)

    @cached_property
    def _parts(self) -> Any:
        leaves, structure = self._flat
        if (tree := structure.tree or _ALIVE.get(structure.digest, structure).tree) is None:
            raise ValueError("a deserialised program can only return a model that it was given")
        parts = jax.tree.unflatten(tree, leaves)
        self._check(parts)
        return parts

    def _check(self, parts: Any) -> None:
        """May refuse the parts that JAX has put together again from their arrays."""

    @classmethod
    def _unflatten(cls: type[S], structure: _Structure, leaves: Sequence[Any]) -> S:
        made = object.__new__(cls)
        made.__dict__["_flat"] = tuple(leaves), structure
        return made
