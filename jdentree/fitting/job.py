"""What one call of `fit` or `fit_conditional` has settled before any graph is sought."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from jdentree.factors.learner import Learner, as_learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.search.climb import Arcs, Cap, Climb, Tiers, required_graph
from jdentree.fitting.search.settings import TREE_PARENTS, Search
from jdentree.fitting.search.tier import Tells
from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.stepwise import Prices
from jdentree.tables.columns import MAX_CELLS
from jdentree.trees.trainer import Trainer

_LABEL_PARENTS = 8
_TREND_PARENTS = 12


class Job:
    def __init__(
        self, trainer: Trainer, learner: Learner, search: Search, allowed: Arcs, tells: Tells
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
        self.cap = TREE_PARENTS if most is None else min(most, TREE_PARENTS) if self.kind.wide else most
        self.label_cap = _LABEL_PARENTS if most is None and not learner.paper else self.cap
        self.prices = Prices(_TREND_PARENTS if most is None else most, (search.significance / 2) ** 2)

    @cached_property
    def design(self) -> Design:
        return Design(self.trainer)

    def climb(self, children: Sequence[int]) -> Climb:
        cap = Cap(self.cap, self.cap)
        return Climb(self.trainer, self.search, self.tiers, children, cap, self.allowed, self.required)
