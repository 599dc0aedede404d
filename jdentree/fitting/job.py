"""What one call of `fit` or `fit_conditional` has settled before any graph is sought."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jdentree.factors.ensemble.kind import Ensemble
from jdentree.factors.factor import Factor, fit_factors
from jdentree.factors.learner import Learner, as_learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.search.climb import Arcs, Cap, Climb, Tiers, required_graph
from jdentree.fitting.search.screen import Screen, narrow, widen
from jdentree.fitting.search.settings import TREE_PARENTS, Search
from jdentree.fitting.search.tier import Informs
from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.stepwise import Prices
from jdentree.runtime.graphs import Scope
from jdentree.tables.columns import MAX_CELLS
from jdentree.trees.trainer import Trainer

_LABEL_PARENTS = 8
_TREND_PARENTS = 12


class Job:
    """For a kind with one tree a column, whose parents are those that the search finds."""

    usual_search = Search()  # for a network

    def __init__(
        self, trainer: Trainer, learner: Learner, search: Search, allowed: Arcs, tells: Informs
    ) -> None:
        """`allowed` has the arcs that may be added, and `tells` those along which a blank is read."""
        if learner.paper:
            rank, compare = (
                replace(as_learner(own), paper=True, trend=None) for own in (search.rank, search.compare)
            )
            search = replace(search, rank=rank, compare=compare)
        self.trainer, self.learner, self.search, self.allowed = trainer, learner, search, allowed
        self.tells = tells
        self.columns, self.kind = trainer.columns, KINDS[learner.kind]
        self.required, self.tiers = required_graph(search, self.columns), Tiers.of(trainer, search, tells)
        # A trend adds two columns for each of the table's.
        self.on_trends = self.kind.takes_trend(learner) and 4 * trainer.encoded.size <= MAX_CELLS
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

    def factors(self, scopes: list[Scope], free: Arcs | None) -> Iterable[tuple[Scope, Factor]]:
        """For the columns that have no trend. `free` has the arcs that may still be added."""
        return zip(scopes, fit_factors(self.trainer, self.learner, scopes, scopes), strict=True)

    @cached_property
    def design(self) -> Design:
        return Design(self.trainer)

    def climb(self, children: Sequence[int]) -> Climb:
        cap = Cap(self.cap, self.cap)
        return Climb(self.trainer, self.search, self.tiers, children, cap, self.allowed, self.required)


class EnsembleJob(Job):
    """Experts find their own trends and read many parents, so they need little more than an order."""

    usual_search = Search(max_rounds=1, compare_rows=3000)
    loose_trends = False

    def _tree_parents(self, most: int) -> int:
        return min(most, TREE_PARENTS)

    def adds_parents(self, searched: bool) -> bool:
        return True

    def factors(self, scopes: list[Scope], free: Arcs | None) -> Iterable[tuple[Scope, Factor]]:
        screen, most = Screen(self.trainer.cube), self.search.max_parents
        cores = [narrow(screen, scope) for scope in scopes]
        if free is not None:
            scopes = [
                widen(self.trainer, screen, s, np.flatnonzero(free[:, s.child]).tolist(), most)
                for s in scopes
            ]
        return zip(scopes, fit_factors(self.trainer, self.learner, scopes, cores), strict=True)


def job_for(learner: Learner) -> type[Job]:
    return EnsembleJob if isinstance(KINDS[learner.kind], Ensemble) else Job
