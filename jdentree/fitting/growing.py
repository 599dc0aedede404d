"""Grows the trees of a plan on all the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jdentree.factors.factor import Factor, fit_factors
from jdentree.factors.learner import Learner
from jdentree.factors.on_trend import unit_column, with_trend
from jdentree.factors.registry import KINDS, format_of
from jdentree.fitting.blanks import fit_blanks
from jdentree.fitting.plan import Plan, Planned
from jdentree.fitting.rules.outcomes import with_inner
from jdentree.fitting.trends.design import Viewed
from jdentree.fitting.trends.label_factors import label_factors
from jdentree.fitting.trends.numbers import remainder
from jdentree.fitting.trends.trend import Trend
from jdentree.maps.box import MAX_DEPTH
from jdentree.maps.sigmoid import ALGEBRAIC
from jdentree.maps.trends import TREND
from jdentree.model import Parts
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Scope
from jdentree.runtime.workers import in_threads
from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns
from jdentree.trees.axes import parent_axes
from jdentree.trees.boxes import LEAF
from jdentree.trees.cube import shuffle
from jdentree.trees.dataset import Dataset

_CLASSIFIER = "cart"


def with_remainders(
    dataset: Dataset, viewed: Viewed, trends: dict[int, Trend], seen: np.ndarray
) -> tuple[Dataset, dict[int, np.ndarray]]:
    """Adds two columns for each trend: what it leaves of its column, and then the trend itself.

    Also gives the log Jacobians from the columns' places. `seen` has the places of the sample's rows.
    """
    count, jacobians = len(dataset.columns), dict[int, np.ndarray]()
    if not trends:
        return dataset, jacobians
    encoded = np.empty((len(dataset.encoded), count + 2 * len(trends)), order="F")
    encoded[:, :count], order = dataset.encoded, shuffle(len(encoded), dataset.seed)
    guessed = None if dataset.guessed is None else np.pad(dataset.guessed, ((0, 0), (0, 2 * len(trends))))

    def fill(child: int) -> None:
        place, trend = count + 2 * list(trends).index(child), trends[child]
        if not dataset.cube.present[child].any():  # in this host's share
            encoded[:, place : place + 2] = np.nan, 0.5
            return
        rest, jacobians[child], axis = remainder(viewed, child, trend, seen)
        encoded[order, place], encoded[order, place + 1] = rest, axis
        if guessed is not None:
            guessed[:, place] = guessed[:, child]

    list(in_threads(fill, list(trends)))
    depths = [depth for trend in trends.values() for depth in (trend.depth, MAX_DEPTH)]
    added = (replace(unit_column(name), scale=None, depth=depth) for name, depth in enumerate(depths))
    columns = Columns([*dataset.columns, *added])
    return replace(dataset, columns=columns, encoded=encoded, guessed=guessed, known=dataset.cube), jacobians


def label_trees(
    dataset: Dataset, viewed: Viewed, learner: Learner, planned: Sequence[Planned], seen: np.ndarray
) -> Iterator[tuple[Arrays, np.ndarray]]:
    """Each label's tree on its trend, and the log-probability of each of its rows, left out."""
    learner = replace(learner, kind=_CLASSIFIER, effort=1.0, leaf=None, stump_leaf=None)
    scopes = [Scope(one.scope.child, one.core) for one in planned]
    for one, scope, tree in zip(
        planned, scopes, KINDS[_CLASSIFIER].fit(dataset, learner, scopes, scopes), strict=True
    ):
        assert one.trend
        rows = dataset.rows(scope.child)
        factors, scores = label_factors(
            one.trend.left_out(one.trend.predict(viewed), seen)[rows], viewed.values[scope.child][rows],
            dataset.regions(scope, tree["cells"], rows), len(tree["probs"]), dataset.cube.weights.each[rows],
            dataset.hosts,
        )  # fmt: skip
        cells = tree["cells"] if len(factors) > 1 else np.full(1, LEAF, np.int32)
        yield {"cells": cells, "probs": factors.astype(np.float32)}, scores - one.trend.optimism


def _on_trends(
    dataset: Dataset, learner: Learner, planned: Sequence[Planned], seen: np.ndarray
) -> dict[Scope, Factor]:
    """The conditionals that stand on a trend. A label's tree is grown again only if there are more rows."""
    kind, count = KINDS[learner.kind].tree, len(dataset.columns)
    labels = [one for one in planned if isinstance(dataset.columns[one.scope.child], Discrete)]
    numbers = [one for one in planned if not isinstance(dataset.columns[one.scope.child], Discrete)]
    trends = {one.scope.child: one.trend for one in numbers if one.trend}
    longer = with_remainders(dataset, Viewed(dataset), trends, seen)[0]
    scopes = [
        Scope(count + 2 * i, tuple(count + 2 * i + 1 if j == TREND else j for j in one.core))
        for i, one in enumerate(numbers)
    ]
    trees = kind.fit(longer, learner, scopes, scopes)
    if len(seen) == len(dataset.encoded) and not dataset.hosts.several:
        trees += [one.tree for one in labels if one.tree]
    elif labels:
        trees += [tree for tree, _ in label_trees(dataset, Viewed(dataset), learner, labels, seen)]
    found, columns = {}, [*dataset.columns, unit_column("trend")]  # TREND is the last
    for (scope, core, trend, label), tree in zip([*numbers, *labels], trees, strict=True):
        assert trend
        arrays = with_trend(tree, trend.arrays(*(parent_axes(columns, own) for own in (scope.parents, core))))
        form = format_of(_CLASSIFIER if label else kind.name, ALGEBRAIC)
        found[scope] = Factor.of(form, arrays, kind.family(learner), learner.uniform_share)
    return found


def grow(plan: Plan, dataset: Dataset, learner: Learner, seen: np.ndarray, recorded: Dataset) -> Parts:
    """The fitted model of a plan.

    `seen` has the places in the dataset's cube of the rows that the plan was made on, or -1.
    `recorded` has the same rows with all their blanks, of which `dataset` may have some filled.
    """
    columns, found = dataset.columns, dict[Scope, Factor]()
    dataset = with_inner(dataset, plan.ruled, recorded)
    if on_trends := [one for one in plan.conditionals if one.trend]:
        found |= _on_trends(dataset, learner, [one.for_rows(seen >= 0) for one in on_trends], seen[seen >= 0])
    if plain := [one for one in plan.conditionals if not one.trend]:
        scopes, cores = [one.scope for one in plain], [Scope(one.scope.child, one.core) for one in plain]
        found |= zip(scopes, fit_factors(dataset, learner, scopes, cores), strict=True)
    inner = iter(sorted(scope for scope in found if scope.child >= len(columns)))
    for one in plan.ruled:
        parts = {name: (scope := next(inner), found.pop(scope)) for name in one.inner}
        found[Scope(one.child, one.parents)] = one.factor(parts, columns, learner)
    scopes, blanks = sorted(found), fit_blanks(recorded, plan.blanks)
    others = {"blanks": blanks, "steps": plan.steps, "copula": plan.copula, "clusters": plan.clusters}
    return Parts.of(columns, scopes, [found[scope] for scope in scopes], **others)
