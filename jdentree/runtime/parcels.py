"""What processes send each other, as bytes: arrays, plain values, and the package's records of those.

Unlike a pickle, a parcel cannot run code when it is opened.
"""

import io
import json
import sys
from dataclasses import fields, is_dataclass
from typing import Any

import jax
import numpy as np

from jdentree.runtime.values import Json, from_json, to_json

_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset, dict)}


def _parts(value: Any) -> list[object]:
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value)]
    return list(value.items() if isinstance(value, dict) else value)


def _is_record(kind: object) -> bool:
    """Whether it is one of the package's dataclasses or tuples."""
    is_ours = isinstance(kind, type) and kind.__module__.startswith("jdentree.")
    return is_ours and (is_dataclass(kind) or issubclass(kind, tuple))  # type: ignore[arg-type]


def packed(value: object) -> bytes:
    """The value's outline in JSON, and then its arrays, in NumPy's format."""
    arrays: list[np.ndarray] = []

    def outline(value: Any) -> Json:
        kind = type(value)
        if isinstance(value, np.ndarray | np.number | jax.Array):
            arrays.append(np.asarray(value))
            return ["scalar" if isinstance(value, np.number) else "array", len(arrays) - 1]
        if kind in _CONTAINERS.values():
            return [kind.__name__, *map(outline, _parts(value))]
        if _is_record(kind):
            return [f"{kind.__module__}:{kind.__name__}", *map(outline, _parts(value))]
        return to_json(value)

    text, file = json.dumps(outline(value)), io.BytesIO()
    np.save(file, np.frombuffer(text.encode(), np.uint8))
    np.save(file, len(arrays))
    for array in arrays:
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def unpacked(content: bytes) -> Any:
    """The inverse of `packed`."""
    file = io.BytesIO(content)
    text = np.load(file).tobytes()
    arrays = [np.load(file) for _ in range(np.load(file))]

    def value(outline: Json) -> Any:
        if not isinstance(outline, list):
            return from_json(outline)
        name, *parts = outline
        if name in ("array", "scalar"):
            return arrays[parts[0]] if name == "array" else arrays[parts[0]][()]
        parts = list(map(value, parts))
        if name in _CONTAINERS:
            return _CONTAINERS[name](parts)
        module, _, own = name.partition(":")
        kind: Any = getattr(sys.modules.get(module), own, None)
        if not _is_record(kind):
            raise ValueError(f"a process sent {name!r}, which is no record of this package")
        if issubclass(kind, tuple):
            return getattr(kind, "_make", kind)(parts)
        return kind(**{field.name: part for field, part in zip(fields(kind), parts, strict=True)})

    return value(json.loads(text))
