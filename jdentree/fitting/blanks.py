"""Fits the indicators of a network's blanks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jdentree.factors.factor import fit_factors
from jdentree.factors.learner import Learner
from jdentree.fitting.job import Job
from jdentree.fitting.search.blanks import BlankPattern
from jdentree.fitting.search.climb import Arcs, Cap, Climb, Tiers
from jdentree.fitting.search.counts import Counts
from jdentree.fitting.search.settings import Search
from jdentree.fitting.search.tier import Tier
from jdentree.inference.blanks import Blanks
from jdentree.runtime.graphs import Graph, Scope, ancestors
from jdentree.runtime.messages import listed, warn
from jdentree.tables.columns import Columns
from jdentree.trees.dataset import Dataset

# Small priors, so that a rule such as "blank if and only if" stays one.
_LEARNER = Learner("cart", branch_prior=0.1, uniform_share=1e-6)
_ROUNDS = 2


def _candidates(pattern: BlankPattern, graph: Graph, order: Sequence[int], allowed: Arcs) -> Arcs:
    """An indicator may read what is drawn before it: earlier columns and their indicators, and any column
    that no blank above it changes."""
    count, gappy = len(graph), pattern.gappy
    changed = [j for j, parents in enumerate(graph) if any(pattern.informs(parent, j) for parent in parents)]
    settled, position = ~ancestors(graph)[:, changed].any(axis=1), np.argsort(order)
    earlier = position[:, None] < position[gappy][None]
    found = np.zeros((count + len(gappy),) * 2, bool)
    free = np.tile((settled & (pattern.rank == 0))[:, None], len(gappy))
    free[gappy] &= ~pattern.says[:, count:]  # reading such a column means reading its indicator
    found[:count, count:] = (earlier | free) & allowed[:, gappy]
    found[count:, count:] = earlier[gappy] & allowed[np.ix_(gappy, gappy)]
    found[:, count:] &= pattern.hints.T
    return found


def _warn_of_order(pattern: BlankPattern, graph: Graph, columns: Columns) -> None:
    for child, parents in enumerate(graph):
        if late := [
            columns[j].name
            for j in parents
            if pattern.rank[j] > pattern.rank[child] and pattern.informs(j, child)
        ]:
            warn(
                f"column {columns[child].name!r} differs where its parent {listed(late)} is blank, and "
                "complete samples will be like the other rows; reverse the arc, or sample with missing=True"
            )


def _marked(dataset: Dataset, blanks: Blanks) -> Dataset:
    return dataset.with_columns(blanks.extend(dataset.columns), np.asarray(blanks.mark(dataset.encoded)))


def plan_blanks(
    dataset: Dataset, pattern: BlankPattern, graph: Graph, order: Sequence[int], allowed: Arcs, job: Job
) -> Blanks:
    """`order` sorts the graph. An indicator has only parents that its column is `allowed`."""
    if not len(pattern.gappy):
        return Blanks()
    _warn_of_order(pattern, graph, dataset.columns)
    bare, search = Blanks(tuple(pattern.gappy.tolist())), Search()
    whole, candidates = _marked(dataset, bare), _candidates(pattern, graph, order, allowed)
    children, none = np.flatnonzero(candidates.any(axis=0)).tolist(), ((),) * len(candidates)
    tier: Tier | Counts = Counts(whole, search.compare_rows, pattern.informs)
    if job.learner.paper:  # a grid would not resolve a skewed column in its linear box
        tier = Tier(whole, Learner("cart"), search.compare_rows, pattern.informs)
    found, _ = Climb(whole, search, Tiers(tier, tier), children, Cap(job.cap, job.cap), candidates, none).run(
        _ROUNDS
    )
    scopes = [Scope(child, found[child]) for child in range(len(graph), len(found))]
    arcs = [(j, child) for child, parents in (*enumerate(graph), *scopes) for j in parents]
    return Blanks(bare.columns, tuple(scopes), tuple(arc for arc in arcs if pattern.informs(*arc)))


def fit_blanks(dataset: Dataset, blanks: Blanks) -> Blanks:
    if not blanks.columns:
        return blanks
    return replace(
        blanks, factors=tuple(fit_factors(_marked(dataset, blanks), _LEARNER, blanks.scopes, blanks.scopes))
    )
