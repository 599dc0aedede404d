"""The arithmetic of `BoxedRows`, entry by entry. `xp` is NumPy on a CPU, and JAX's on an accelerator."""

from types import ModuleType

from jdentree.runtime.arrays import Values
from jdentree.trees.boxes import WHOLE, branch_of, half_width
from jdentree.trees.leaves.em import CHUNK
from jdentree.trees.leaves.multinomial import Prior


def places(xp: ModuleType, like: Values) -> Values:
    return xp.arange(len(like), dtype=like.dtype)


def held_out(xp: ModuleType, start: Values, stride: Values, phase: int) -> tuple[Values, Values]:
    """A row is held out where a 16-bit counter wraps, which rises by `stride` from its box's `start`."""
    place = places(xp, start) - start + (phase + 1)
    held = place.astype(xp.uint16) * stride < stride
    return ~held, held


def child(xp: ModuleType, code: Values, cut: Values, first: Values) -> Values:
    return first + branch_of(code, cut, xp)


def inside(xp: ModuleType, logs: Values, code: Values, centre: Values, discrete: bool) -> Values:
    """The exponential of `logs` where a box with this centre holds the code, and else zero."""
    half = half_width(centre)
    holds = xp.where(
        discrete, (centre == WHOLE) | (centre == code), (centre - half <= code) & (code < centre + half)
    )
    return xp.where(holds, xp.exp(logs), 0)


def log_frequency(xp: ModuleType, count: Values, total: Values, levels: Values, prior: Prior) -> Values:
    return xp.log(prior.smoothed(count, total, levels, xp)) * (levels > 1)


def chunk_counts(xp: ModuleType, start: Values, size: Values, most: int) -> tuple[Values, Values, Values]:
    """How many rows of each box are read, where they stop, and how many chunks they fill."""
    size = xp.minimum(size, most)
    return size, start + size, (size + CHUNK - 1) // CHUNK


def chunks(xp: ModuleType, row: Values, first: Values, stop: Values, box: Values, frames: Values) -> Values:
    """As `fit_chunks` takes them. Each chunk of padding has no rows, and adds its zeros to another leaf."""
    rows = row.take(first[:, None] + xp.arange(CHUNK)[None], mode="clip")
    leaf = xp.where(first < stop, box, places(xp, box))
    return xp.concatenate([rows, (stop - first)[:, None], leaf[:, None], frames], axis=1, dtype=xp.int32)


def chunk_weights(xp: ModuleType, weights: Values, chunks: Values) -> tuple[Values, Values]:
    """The weight and the leaf of every place in the chunks."""
    real = xp.arange(CHUNK)[None] < chunks[:, CHUNK, None]
    return (weights[chunks[:, :CHUNK]] * real).ravel(), xp.repeat(chunks[:, CHUNK + 1], CHUNK)
