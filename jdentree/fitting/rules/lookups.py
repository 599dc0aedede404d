"""Finds the labels that fix a number, as a product fixes its price."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jdentree.factors.packed_rules import NO_VALUE
from jdentree.factors.ruled import ALWAYS, Role
from jdentree.fitting.rules.clauses import LEAST_REPEATS, PROBE, Clause, Equation, Recorded
from jdentree.fitting.search.climb import Arcs
from jdentree.trees.dataset import Dataset

_LEAST_AGREEING = 0.6  # of the pairs of rows with the same label; about 80% of the rows then keep the rule
_CHANCE = 0.05  # if unrelated rows agree more often, as small counts do, only a rule that always holds counts
_EVIDENCE = 25  # nats, which the luckiest of a million unrelated pairs of columns does not reach


def _agreement(recorded: Recorded, labels: np.ndarray, numbers: list[int]) -> np.ndarray:
    """For each of the `numbers`, how often two rows with the same label agree, or zero if that is no rule.

    A number's commonest value, which is often zero, says little, so pairs that start with it do not count.
    """
    order = np.argsort(labels, kind="stable")
    same = np.flatnonzero(np.diff(labels[order]) == 0)
    same = np.random.default_rng(0).permutation(same)[:PROBE]
    first, second = (recorded.cells[numbers][:, order[same + i]] for i in (0, 1))
    telling = ~np.isnan(first + second) & (first != [[recorded.common[j][0]] for j in numbers])
    pairs = telling.sum(axis=1) + 1e-9
    share = (telling & (first == second)).sum(axis=1) / pairs
    chance = ((telling & (first == np.roll(second, 1, axis=1))).sum(axis=1) + 1) / (pairs + 1)
    least = np.where(chance < _CHANCE, _LEAST_AGREEING, ALWAYS**2)
    evident = (-share * pairs * np.log(chance) > _EVIDENCE) & (pairs > LEAST_REPEATS)
    return share * (evident & (share >= least))


def _values(dataset: Dataset, key: int, child: int, least_rows: int) -> np.ndarray:
    """The centred value that most rows of each label have, if `least_rows` do, and otherwise `NO_VALUE`."""
    column = dataset.columns[child]
    cells = {"label": dataset.encoded[:, key], "value": column.centred(dataset.encoded[:, child])}
    counts = pd.DataFrame(cells).value_counts()
    usual = counts[(counts >= least_rows) & (2 * counts > counts.groupby("label").transform("sum"))].index
    found = np.full(dataset.cube.levels[key], NO_VALUE, np.float32)
    found[usual.get_level_values("label").astype(int)] = usual.get_level_values("value")
    return found.clip(-NO_VALUE, NO_VALUE)


def find_lookups(dataset: Dataset, recorded: Recorded, allowed: Arcs) -> Iterator[Equation]:
    """Each number that a label fixes, by the label that does so best, and of equals the one of fewest levels.

    A label's only row gives its value just where the rule always holds for the others.
    """
    levels, numbers = dataset.cube.levels[: len(allowed)], recorded.varied
    keys = sorted(np.flatnonzero(levels).tolist(), key=levels.__getitem__)
    if not keys or not numbers:
        return
    shares = np.array([_agreement(recorded, recorded.labels[key], numbers) for key in keys])
    for child, own in zip(numbers, (shares * allowed[np.ix_(keys, numbers)]).T, strict=True):
        if share := np.sqrt(own.max()):  # of rows, and not of pairs
            key = keys[(own > own.max() * ALWAYS**2).argmax()]
            values = _values(dataset, key, child, 1 if share >= ALWAYS else 2)
            origin, tolerance = recorded.columns[child].origin, recorded.tolerance[child]
            clause = Clause(Role.EQUAL, {}, origin, tolerance=tolerance, lookup={key: values})
            yield Equation(child, [clause], share, np.inf)
