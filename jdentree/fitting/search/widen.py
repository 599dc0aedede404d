"""The parents of ensembles, whose experts read many more columns than a density tree can."""

from collections.abc import Sequence

from jdentree.fitting.search.screen import Screen
from jdentree.fitting.search.settings import TREE_PARENTS
from jdentree.runtime.graphs import Scope
from jdentree.trees.trainer import Trainer

_MOST_PARENTS = 32
_ROWS_PER_PARENT = 15
_LEAST_PARENTS = 6


def _extend(screen: Screen, child: int, parents: Sequence[int], free: Sequence[int], size: int) -> list[int]:
    """Adds the most informative of the free columns, one at a time, until there are `size` parents."""
    chosen, free = list(parents), [j for j in free if j not in parents]
    if len(chosen) + len(free) <= size:
        return sorted(chosen + free)
    while len(chosen) < size:
        chosen += screen.best(child, chosen, free, 1)
        free.remove(chosen[-1])
    return sorted(chosen)


def widen(trainer: Trainer, screen: Screen, scope: Scope, free: Sequence[int], most: int | None) -> Scope:
    """Adds parents from among the `free` columns."""
    if most is None:
        most = min(
            max(int(trainer.weights(scope.child).size) // _ROWS_PER_PARENT, _LEAST_PARENTS), _MOST_PARENTS
        )
    return Scope(scope.child, tuple(_extend(screen, *scope, free, most)))


def narrow(screen: Screen, scope: Scope) -> Scope:
    """The parents that an ensemble's density trees use."""
    return Scope(scope.child, tuple(_extend(screen, scope.child, (), scope.parents, TREE_PARENTS)))
