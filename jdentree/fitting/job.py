"""What one call of `fit` or `fit_conditional` has settled before any graph is sought."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jdentree.factors.learner import Learner, as_learner
from jdentree.factors.registry import KINDS, TREE_KINDS
from jdentree.fitting.plan import Planned
from jdentree.fitting.search.climb import Arcs, Cap, Climb, Tiers, required_graph
from jdentree.fitting.search.counts import Counts
from jdentree.fitting.search.screen import Screen, narrow, widen
from jdentree.fitting.search.settings import TREE_PARENTS, Search, is_by_trees
from jdentree.fitting.search.tier import Informs, Tier
from jdentree.fitting.times import for_trees
from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.stepwise import Prices
from jdentree.runtime.graphs import Scope
from jdentree.trees.dataset import Dataset

_LABEL_PARENTS = 8
_TREND_PARENTS = 12


class Job:
    """For a kind with one tree a column, whose parents are those that the search finds."""

    def __init__(
        self, dataset: Dataset, learner: Learner, search: Search, allowed: Arcs, tells: Informs
    ) -> None:
        """`allowed` has the arcs that may be added, and `tells` those along which a blank is read."""
        rank, compare = as_learner(search.rank), as_learner(search.compare)
        if learner.paper:
            rank, compare = (replace(own, paper=True, trend=None) for own in (rank, compare))
        self.dataset, self.learner, self.search, self.allowed = dataset, learner, search, allowed
        self.tells, self.counts = tells, Counts(dataset, search.compare_rows, tells)
        self.tiers = Tiers(self.counts, self.counts)
        if is_by_trees(search, learner):
            self.tiers = Tiers(
                Tier(dataset, rank, search.rank_rows, tells),
                Tier(dataset, compare, search.compare_rows, tells),
            )
        self.columns, self.kind = dataset.columns, KINDS[learner.kind]
        self.required = tuple(for_trees(self.columns, own) for own in required_graph(search, self.columns))
        self.on_trends = self.kind.takes_trend(learner)
        most = search.max_parents
        self.cap = TREE_PARENTS if most is None else self._tree_parents(most)
        self.label_cap = _LABEL_PARENTS if most is None and not learner.paper else self.cap
        self.prices = Prices(_TREND_PARENTS if most is None else most, (search.significance / 2) ** 2)

    def _tree_parents(self, most: int) -> int:
        return most

    @property
    def loose_trends(self) -> bool:
        """Whether it takes trends that the rows only scatter about. They then have a say in the graph."""
        return self.on_trends

    def adds_parents(self, searched: bool) -> bool:
        """Whether a column may read more than the parents that it has been given."""
        return searched

    def planned(self, scopes: list[Scope], free: Arcs | None) -> list[Planned]:
        """For the columns that have no trend. `free` has the arcs that may still be added."""
        return [Planned(scope, scope.parents) for scope in scopes]

    @cached_property
    def design(self) -> Design:
        return Design(self.dataset)

    def climb(self, children: Sequence[int]) -> Climb:
        cap = Cap(self.cap, self.cap)
        return Climb(self.dataset, self.search, self.tiers, children, cap, self.allowed, self.required)


class ExpertJob(Job):
    """For the ensemble and the smooth kind, which find their own trends, and need little but an order."""

    loose_trends = False

    def _tree_parents(self, most: int) -> int:
        return min(most, TREE_PARENTS)

    def adds_parents(self, searched: bool) -> bool:
        return True

    def planned(self, scopes: list[Scope], free: Arcs | None) -> list[Planned]:
        screen, most = Screen(self.dataset.cube), self.search.max_parents
        cores = [narrow(screen, scope) for scope in scopes]
        if free is not None:
            scopes = [
                widen(
                    self.dataset, screen, s, for_trees(self.columns, np.flatnonzero(free[:, s.child])), most
                )
                for s in scopes
            ]
        return [Planned(scope, core.parents) for scope, core in zip(scopes, cores, strict=True)]


def job_for(learner: Learner) -> type[Job]:
    return Job if learner.kind in TREE_KINDS else ExpertJob
