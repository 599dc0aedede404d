"""A network's parts as the inference engine takes them."""

from jax import Array

from jdentree.inference.missing import impute
from jdentree.inference.sweep import Sweep, Turn
from jdentree.models.parts import Parts
from jdentree.runtime.arrays import Values


def sweep_of(parts: Parts) -> Sweep:
    turns = map(Turn, parts.columns, (factor.scorer for factor in parts.factors), parts.rulers)
    return Sweep(parts.columns, parts.graph, ((),) * len(parts.columns), tuple(turns))


def filled_in(parts: Parts, rows: Values, key: Array | None, draws: int) -> Values:
    """Of centred rows [rows, columns]. Where blanks had a pattern in training, they are evidence too."""
    if not parts.blanks.informative:
        return impute(sweep_of(parts), rows, key, draws)
    sweep = parts.blanks.added_to(sweep_of(parts), imputing=True)
    return impute(sweep, parts.blanks.mark(rows), key, draws)[:, : rows.shape[1]]
