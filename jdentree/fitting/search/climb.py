"""Hill-climbing on the graph, with the moves of all columns tried in the same batches."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from graphlib import CycleError
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jdentree.fitting.search.counts import Counts
from jdentree.fitting.search.keys import keys_of
from jdentree.fitting.search.ordering import Options, assemble
from jdentree.fitting.search.screen import Screen
from jdentree.fitting.search.settings import Arc, Search
from jdentree.fitting.search.tier import LEAST_ROWS, Move, Tier
from jdentree.model import Step
from jdentree.runtime.graphs import Graph, Scope, ancestors, check_acyclic, topological_order
from jdentree.tables.clock import is_clock
from jdentree.tables.columns import Columns
from jdentree.trees.dataset import Dataset

_HOPELESS = 1.5  # standard errors of estimated loss, beyond which a move is not compared


Arcs = Bool[np.ndarray, "parents children"]


def arcs_of(graph: Graph) -> Arcs:
    """A graph as a matrix."""
    return np.array([np.isin(range(len(graph)), parents) for parents in graph]).T


class Cap(NamedTuple):
    """The most parents of a tree."""

    mixed: int
    labels: int  # if all its axes are discrete


def required_graph(search: Search, columns: Columns) -> Graph:
    arcs = _placed(search.required, columns, "required")
    graph = tuple(tuple(sorted(p for p, c in arcs if c == j)) for j in range(len(columns)))
    check_acyclic(graph, columns.names, "`required`")
    return graph


def _placed(arcs: Iterable[Arc], columns: Columns, setting: str) -> set[tuple[int, int]]:
    role = f"column in `{setting}`:"
    return {(columns.place(parent, role), columns.place(child, role)) for parent, child in arcs}


def not_forbidden(search: Search, columns: Columns) -> Arcs:
    allowed = ~np.eye(len(columns), dtype=bool)
    for arc in _placed(search.forbidden, columns, "forbidden"):
        allowed[arc] = False
    return allowed


def _scope(child: int, parents: Iterable[int], without: int | None = None) -> Scope:
    return Scope(child, tuple(sorted(j for j in parents if j != without)))


class Tiers(NamedTuple):
    """What weighs the moves: the first picks those that the second decides on."""

    rank: Tier | Counts
    compare: Tier | Counts


class Climb:
    def __init__(
        self, dataset: Dataset, search: Search, tiers: Tiers, children: Sequence[int], cap: Cap,
        allowed: Arcs, required: Graph,
    ) -> None:  # fmt: skip
        """Only `children` are given parents, and beyond the `required` ones only by `allowed` arcs."""
        allowed = allowed & ~np.array(list(map(is_clock, dataset.columns)))[:, None]
        self._dataset, self._search, self._cap, self._allowed = dataset, search, cap, allowed
        self._required = {(parent, child) for child, parents in enumerate(required) for parent in parents}
        self._graph, (self._rank, self._compare) = list(required), tiers
        self._children = [j for j in children if dataset.weights(j).size >= LEAST_ROWS]
        self._trace: list[Step] = []
        self._traced: set[Move] = set()
        self.options: list[Options] = [{parents: 0.0} for parents in required]

    def run(self, rounds: int, start: Graph | None = None) -> tuple[Graph, tuple[Step, ...]]:
        if start is not None:
            self._graph = list(start)
        elif len(self._children) > 1 and rounds:
            self._start()
        for number in range(1, rounds + 1):
            if not self._accept(self._propose(), number):
                break
        return tuple(self._graph), tuple(self._trace)

    def _limit(self, child: int, parents: Iterable[int]) -> int:
        labels = self._dataset.cube.levels[[child, *parents]].all()
        return self._cap.labels if labels else self._cap.mixed

    def _has_room(self, child: int, parents: Collection[int]) -> bool:
        return len(parents) < self._limit(child, parents)

    def _start(self) -> None:
        """Finds a graph to climb from. Climbing from no arcs at all fixes their directions too early.

        Each column gathers parents by the cheap trees as if cycles were allowed, and the scopes that it
        meets on the way are assembled into an acyclic graph.
        """
        required, names = tuple(self._graph), self._dataset.columns.names
        options, greedy, changed = self.options, list(required), self._children
        while changed:
            moves = self._removals(greedy, changed)
            for j in changed:
                if self._has_room(j, greedy[j]):
                    moves += self._additions(j, greedy[j], None, [j])
            self._rank.learn(moves, greedy)
            for move in moves:
                gain, error = self._rank.gain(move, greedy)
                price = self._search.significance * error * (1 if move.kind == "add" else -1)
                scores = options[move.child]
                if gain > price or move.kind == "remove":
                    scores.setdefault(move.scopes[0].parents, scores[greedy[move.child]] + gain - price)
            best = [max(scores, key=scores.__getitem__) for scores in options]
            greedy, changed = best, [j for j in changed if best[j] != greedy[j]]
        self._graph = list(assemble(options, topological_order(required)))
        for child, parents in enumerate(self._graph):
            estimate, new = options[child][parents], sorted(set(parents) - set(required[child]))
            self._trace += [
                Step(0, "start", names[j], names[child], None, estimate, None, None, True) for j in new
            ]

    @cached_property
    def screen(self) -> Screen:
        return Screen(self._dataset.cube)

    def _removals(self, graph: Sequence[tuple[int, ...]], children: Sequence[int]) -> list[Move]:
        return [
            Move("remove", parent, child, None, (_scope(child, graph[child], parent),))
            for child in children
            for parent in graph[child]
            if (parent, child) not in self._required
        ]

    def _vacancies(self, removals: list[Move]) -> dict[int, int | None]:
        """The columns that can take a parent, each with the one that must give way if it is at the cap."""
        vacancies: dict[int, int | None] = {
            j: None for j in self._children if self._has_room(j, self._graph[j])
        }
        for move in sorted(removals, key=lambda move: -self._rank.gain(move, self._graph)[0]):
            vacancies.setdefault(move.child, move.parent)
        return vacancies

    def _additions(
        self, child: int, parents: Sequence[int], dropped: int | None, barred: list[int]
    ) -> list[Move]:
        kept, taken = _scope(child, parents, dropped).parents, {*parents, *barred}
        free = [j for j in np.flatnonzero(self._allowed[:, child]).tolist() if j not in taken]
        if len(kept) >= self._cap.mixed:
            free = [j for j in free if len(kept) < self._limit(child, [*kept, j])]
        if len(free) > self._search.candidates:
            # The screen sees little of a column of many labels, so those have a shortlist of their own.
            keys = [j for j in keys_of(self._dataset.cube) if j in free]
            lists = (
                self.screen.best(child, kept, own, self._search.candidates) for own in (free, keys) if own
            )
            free = list(dict.fromkeys(chain(*lists)))
        kind = "add" if dropped is None else "replace"
        return [Move(kind, j, child, dropped, (_scope(child, (*kept, j)),)) for j in free]

    def _reversals(self, removals: list[Move], vacancies: dict[int, int | None]) -> Iterator[Move]:
        above = ancestors(self._graph)
        for _, parent, child, _, (rest,) in removals:
            allowed = parent in vacancies and self._allowed[child, parent]
            if allowed and not above[list(rest.parents), parent].any():
                turned = _scope(parent, (*self._graph[parent], child), vacancies[parent])
                if len(turned.parents) <= max(self._limit(*turned), len(self._graph[parent])):
                    yield Move("reverse", parent, child, vacancies[parent], (rest, turned))

    def _propose(self) -> list[Move]:
        """Each column's most promising moves of each kind. Only changed scopes are grown again."""
        removals = self._removals(self._graph, self._children)
        self._rank.learn(removals, self._graph)
        vacancies = self._vacancies(removals)
        moves, above = [*removals, *self._reversals(removals, vacancies)], ancestors(self._graph)
        for child, dropped in vacancies.items():
            moves += self._additions(
                child, self._graph[child], dropped, np.flatnonzero(above[:, child]).tolist()
            )
        self._rank.learn(moves, self._graph)
        chosen = defaultdict[tuple[int, str], list[Move]](list)
        for move in sorted(moves, key=lambda move: -self._rank.gain(move, self._graph)[0]):
            alike, (gain, error) = chosen[move.child, move.kind], self._rank.gain(move, self._graph)
            # Cheap trees have too few rows to do a further parent justice, so an addition gets more slack.
            if gain < -error * (2 * _HOPELESS if move.kind == "add" else _HOPELESS):
                continue
            if len(alike) < (self._search.proposals if move.kind in ("add", "replace") else 1):
                alike.append(move)
        return [move for alike in chosen.values() for move in alike]

    def _threshold(self, move: Move) -> float:
        """As a share of the price. An arc that stays must show half of what a new one must."""
        arcs = sum(len(parents) - len(self._graph[child]) for child, parents in move.scopes)
        return 1.0 if arcs > 0 else -0.5 if arcs < 0 and move.dropped is None else 0.5

    def _accept(self, moves: list[Move], number: int) -> bool:
        """Makes the best moves that keep the graph acyclic and do not touch the same column."""
        before, names = tuple(self._graph), self._dataset.columns.names
        self._compare.learn(moves, before)
        changed: set[int] = set()
        for move in sorted(moves, key=lambda move: -self._compare.gain(move, before)[0]):
            gain, error = self._compare.gain(move, before)
            touched = {scope.child for scope in move.scopes}
            accepted = (
                not touched & changed
                and gain > self._threshold(move) * self._search.significance * error
                and self._try(move)
            )
            if accepted:
                changed |= touched
            if accepted or move not in self._traced:
                dropped = None if move.dropped is None else names[move.dropped]
                arc, estimate = (names[move.parent], names[move.child]), self._rank.gain(move, before)[0]
                self._trace.append(Step(number, move.kind, *arc, dropped, estimate, gain, error, accepted))
                self._traced.add(move)
        return bool(changed)

    def _try(self, move: Move) -> bool:
        graph = list(self._graph)
        for child, parents in move.scopes:
            graph[child] = parents
        try:
            topological_order(graph)
        except CycleError:
            return False
        self._graph = graph
        return True
