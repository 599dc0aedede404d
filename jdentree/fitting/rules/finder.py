"""Gives each column its rules. Equations shape the order of the columns, and the others follow from it."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter

import numpy as np

from jdentree.factors.ruled import ALWAYS, Role, fineness
from jdentree.fitting.rules.clauses import LEAST_REPEATS, Clause, Recorded
from jdentree.fitting.rules.equations import find_equations
from jdentree.fitting.rules.lookups import find_lookups
from jdentree.fitting.rules.orders import bounds_from_orders, bounds_from_sum, find_orders, shared_codes
from jdentree.fitting.rules.outcomes import RuledColumn, code_reach
from jdentree.fitting.search.climb import Arcs
from jdentree.fitting.trends.targets import views_for
from jdentree.runtime.graphs import Graph, ancestors, with_arcs
from jdentree.trees.dataset import Dataset

_MOSTLY = 0.9  # of the rows; an equation that so many keep would only be cut off by a bound
_COARSE = 8  # times fewer values than another column has


class Finder:
    def __init__(self, dataset: Dataset, allowed: Arcs, required: Graph, most_parents: int | None) -> None:
        """`dataset` has no guessed cells."""
        self._dataset, self._recorded, self._required = dataset, Recorded(dataset), required
        self._most, self._stakes = most_parents, find_orders(self._recorded)
        self._before = [list(parents) for parents in required]
        lookups = list(find_lookups(dataset, self._recorded, allowed))
        self._equations = find_equations(self._recorded, allowed, most_parents, self._before, lookups)
        always = (one for one in self._equations.values() if one.share >= ALWAYS)
        self._determined = [one.child for one in always if all(map(self._recorded.is_whole, one.parents))]
        for j, equation in self._equations.items():
            self._before[j] += equation.parents
        self._unbounded = [j for j, equation in self._equations.items() if equation.share >= _MOSTLY]
        # Of two columns in an order, the later keeps the bound. It cannot be one that an equation pins, and
        # should be one with a far code, which would make a poor bound for the other.
        pinned, coded = (
            np.isin(range(len(allowed)), own) for own in (self._unbounded, [*self._recorded.far])
        )
        ordered = np.argwhere((self._stakes + self._stakes.T > 0) & (pinned[:, None] | coded)).tolist()
        arcs = [*ordered, *self._coarse_first()]
        self._before = with_arcs(self._before, ((a, b) for a, b in arcs if allowed[a, b]))

    def _coarse_first(self) -> Iterator[tuple[int, int]]:
        """Given a bill, a missing count can be drawn and the price then solved for, but not the reverse."""
        columns = self._recorded.columns
        for equation in (one for one in self._equations.values() if len(one.parents) > 1):
            *others, finest = sorted(equation.parents, key=lambda j: fineness(columns[j]))
            for j in others:
                alike = equation.clauses[0].is_plain_sum and columns[j].step == columns[finest].step
                if not alike and _COARSE * fineness(columns[j]) < fineness(columns[finest]):
                    yield j, finest

    def narrowed(self, allowed: Arcs) -> Arcs:
        """Without the arcs that the search need not try."""
        found, children = allowed.copy(), [*self._equations, *self._recorded.far]
        found[children] &= ~ancestors(self._before)[children]
        found[:, self._determined] = False
        return found

    def reordered(self, order: Sequence[int]) -> list[int]:
        """Each column waits for what its equation needs, and no longer."""
        sorter, ready, found = TopologicalSorter(dict(enumerate(self._before))), list[int](), list[int]()
        sorter.prepare()
        position = np.argsort(order).tolist()
        while sorter.is_active():
            for j in sorter.get_ready():
                heapq.heappush(ready, position[j])
            found.append(order[heapq.heappop(ready)])
            sorter.done(found[-1])
        return found

    def _value(self, child: int, value: float) -> Clause:
        column = self._recorded.columns[child]
        return Clause(Role.EQUAL, {}, value, tolerance=0.0 if column.step else code_reach(column, value) / 2)

    def ruled(self, order: Sequence[int], free: Arcs) -> list[RuledColumn]:
        """`free` says which columns each one may read."""
        recorded, clauses = self._recorded, defaultdict[int, list[Clause]](list)
        for j, equation in self._equations.items():
            clauses[j] += equation.clauses
        sums = [(j, clauses[j][0]) for j in self._determined]
        sums += [(j, clause) for j, own in clauses.items() for clause in own if clause.role != Role.EQUAL]
        for j, clause in sums:
            for term, bound in bounds_from_sum(recorded, j, clause, order):
                if free[bound.parents, term].all() and term not in self._unbounded:
                    clauses[term].append(bound)
        codes, found = shared_codes(recorded, free), []
        for j in recorded.varied:
            own, coded, read = list[Clause](), None, set(self._required[j])
            bounds = () if j in self._unbounded else bounds_from_orders(recorded, self._stakes, j, free[:, j])
            for clause in (*clauses[j], *bounds):
                if clause not in own and self._has_room({*read, *clause.parents}):
                    own, read = [*own, clause], {*read, *clause.parents}
            if own and own[0].lookup:  # it names codes too
                pass
            elif j in codes and j not in self._equations and self._has_room({*read, codes[j]}):
                own, coded = [self._value(j, recorded.common[j][0]), *own], codes[j]
            elif own and j in recorded.far:
                own = [self._value(j, recorded.far[j]), *own]
            elif own and j not in self._unbounded and self._is_inflated(j):
                own = [self._value(j, recorded.common[j][0]), *own]
            elif j not in self._equations and free[:, j].any():
                own = [*(self._value(j, value) for value in self._two_values(j)), *own]
            if own:
                found.append(RuledColumn.of(self._dataset, recorded, j, own, coded))
        return found

    def _has_room(self, parents: set[int]) -> bool:
        return self._most is None or len(parents) <= self._most

    def _is_inflated(self, j: int) -> bool:
        """Whether one value has so many rows that no trend could take the column as a whole."""
        column = self._recorded.columns[j]
        assert column.scale
        return self._recorded.distinct[j] > 2 * LEAST_REPEATS and not views_for(column, column.scale)

    def _two_values(self, j: int) -> list[float]:
        """Such a column is labels in all but name, and a gate models it as labels."""
        if self._recorded.distinct[j] != 2:
            return []
        cells = self._dataset.encoded[:, j]
        values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        sound = len(values) == 2 and counts.min() >= LEAST_REPEATS and self._recorded.columns[j].step
        return (values + self._recorded.columns[j].offset).tolist() if sound else []
