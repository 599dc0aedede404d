"""Fits leaves a pass at a time from the host, which can then join each pass's totals with other hosts'.

Linear leaves run on NumPy, so they compile nothing.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Annotated

import jax
import numpy as np

from jdentree.runtime.arrays import Numbers, starts_of
from jdentree.trees.leaves.em import local, start_params
from jdentree.trees.leaves.linear import Linear
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.space import Space

_CELLS = 2**15  # at once, so that a pass stays in cache
_BLOCK = 4096  # rows or leaves in a kernel


@partial(jax.jit, static_argnums=(0, 1))
def _mapped(family: LeafFamily, name: str, *arrays: Numbers) -> Numbers:
    return jax.vmap(getattr(family, name), -1, -1)(*arrays).astype(np.float32)


def _on_arrays(family: LeafFamily, name: str) -> Callable[..., np.ndarray]:
    """A family's function, for arrays that have rows or leaves on their last axis."""

    def in_blocks(*arrays: np.ndarray) -> np.ndarray:
        count = arrays[0].shape[-1]
        whole = [np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, _BLOCK - count % _BLOCK)]) for a in arrays]
        blocks = ([a[..., first : first + _BLOCK] for a in whole] for first in range(0, count + 1, _BLOCK))
        return np.concatenate([_mapped(family, name, *block) for block in blocks], axis=-1)[:, :count]

    return getattr(family, name) if type(family) is Linear else in_blocks


def fit(
    family: LeafFamily, space: Space, row: np.ndarray, sizes: np.ndarray, frames: np.ndarray,
    weights: np.ndarray | None, rows: np.ndarray, passes: int, prior: float,
) -> Annotated[np.ndarray, "leaves params"]:  # fmt: skip
    """Each leaf takes its size of `row` in turn. `rows` is what its rows count for, on all hosts together."""
    axes, codes, hosts = space.layout.continuous, space.points.codes.ravel(), space.points.hosts
    statistics, update = _on_arrays(family, "statistics"), _on_arrays(family, "update")
    params, used = np.tile(start_params(family, axes), (len(sizes), 1)), np.flatnonzero(rows)
    first = starts_of(sizes[used])
    batch = first * 0 if hosts.several else first * axes // _CELLS
    for begin, end in pairwise(np.flatnonzero(np.diff(batch, prepend=-1, append=-1))):
        leaves, starts = used[begin:end], first[begin:end] - first[begin]
        size, count, fitted = sizes[leaves], rows[leaves].astype(np.float32), params[leaves].T
        part, priors = slice(first[begin], first[begin] + size.sum()), np.full_like(count, prior)
        track, centre = frames[leaves].T.repeat(size, axis=1).reshape(2, axes, -1)
        x, here = local(codes.take(track + row[part]), centre), size > 0
        for _ in range(passes):
            each = statistics(fitted.repeat(size, axis=1), x)
            if weights is not None:
                each *= weights[part]
            totals = np.add.reduceat(each, starts[here], axis=1)
            if hosts.several:
                own = np.zeros((len(each), len(leaves)), np.float32)
                own[:, here] = totals
                totals = hosts.total(own)
            fitted = update(fitted, totals, count, priors)
        params[leaves] = fitted.T
    return params
