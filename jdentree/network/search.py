"""Hill-climbing on the graph, with the moves of all columns tried in the same batches."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from graphlib import CycleError
from typing import NamedTuple

import numpy as np

from jdentree.conditionals.fitting import Family, Trainer
from jdentree.conditionals.learner import Learner, as_learner
from jdentree.network.graph import Graph, ancestors, check_acyclic, topological_order
from jdentree.network.screen import Screen
from jdentree.network.settings import Search, Step

_PARTS = 4  # a quarter of the rows validates each tree
_LEAST_ROWS = 20  # a column with fewer gets no learned parents


class Move(NamedTuple):
    kind: str
    parent: int
    child: int
    dropped: int | None
    families: tuple[Family, ...]  # as they would be after the move


class Tier:
    """Held-out scores of families under one quality of tree. No family is grown twice."""

    def __init__(self, trainer: Trainer, learner: Learner, rows: int) -> None:
        self._trainer, self._learner, self._rows = trainer, learner, rows
        self._folds = int(np.clip(rows // trainer.cube.present.shape[1], 1, _PARTS))
        self._scores: dict[Family, np.ndarray] = {}

    def learn(self, moves: Iterable[Move], graph: Sequence[tuple[int, ...]]) -> None:
        """Scores what is needed to weigh these moves."""
        after = [family for move in moves for family in move.families]
        wanted = dict.fromkeys([*after, *(Family(child, graph[child]) for child, _ in after)])
        new = [family for family in wanted if family not in self._scores]
        self._scores.update(self._trainer.validate(self._learner, new, self._rows, self._folds, _PARTS))

    def gain(self, move: Move, graph: Sequence[tuple[int, ...]]) -> tuple[float, float]:
        """The mean gain per row, and its standard error."""
        gains = [self._scores[f] - self._scores[Family(f.child, graph[f.child])] for f in move.families]
        if len(gains) == 2 and len(gains[0]) == len(gains[1]):  # the same rows, unless cells are missing
            gains = [gains[0] + gains[1]]
        return float(sum(g.mean() for g in gains)), float(np.sqrt(sum(g.var() / len(g) for g in gains)))


def _family(child: int, parents: Iterable[int], without: int | None = None) -> Family:
    return Family(child, tuple(sorted(j for j in parents if j != without)))


class Climb:
    def __init__(self, trainer: Trainer, search: Search, children: Sequence[int]) -> None:
        """Only `children` are given parents."""
        schema = trainer.schema
        self._trainer, self._search = trainer, search
        self._required, self._forbidden = (
            {(schema._index(p, role), schema._index(c, role)) for p, c in arcs}
            for arcs, role in (
                (search.required, "column in `required`:"),
                (search.forbidden, "column in `forbidden`:"),
            )
        )
        self._graph = [tuple(sorted(p for p, c in self._required if c == j)) for j in range(len(schema))]
        check_acyclic(self._graph, schema.names, "`required`")
        self._children = [j for j in children if len(trainer.rows(j)) >= _LEAST_ROWS]
        self._rank = Tier(trainer, as_learner(search.rank), search.rank_rows)
        self._compare = Tier(trainer, as_learner(search.compare), search.compare_rows)
        self._trace: list[Step] = []
        self._traced: set[Move] = set()

    def run(self) -> tuple[Graph, tuple[Step, ...]]:
        for number in range(1, self._search.max_rounds + 1):
            if not self._accept(self._propose(), number):
                break
        return tuple(self._graph), tuple(self._trace)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self._trainer.cube)

    def _removals(self) -> list[Move]:
        return [
            Move("remove", parent, child, None, (_family(child, self._graph[child], parent),))
            for child in self._children
            for parent in self._graph[child]
            if (parent, child) not in self._required
        ]

    def _vacancies(self, removals: list[Move]) -> dict[int, int | None]:
        """The columns that can take a parent, each with the one that must give way if it is at the cap."""
        cap = self._search.max_parents
        vacancies: dict[int, int | None] = {j: None for j in self._children if len(self._graph[j]) < cap}
        for move in sorted(removals, key=lambda move: -self._rank.gain(move, self._graph)[0]):
            vacancies.setdefault(move.child, move.parent)
        return vacancies

    def _additions(self, vacancies: dict[int, int | None]) -> Iterator[Move]:
        above = ancestors(self._graph)
        for child, dropped in vacancies.items():
            kept = _family(child, self._graph[child], dropped).parents
            free = np.flatnonzero(~above[:, child]).tolist()
            free = [j for j in free if j not in self._graph[child] and (j, child) not in self._forbidden]
            if len(free) > self._search.candidates:
                free = self._screen.best(child, kept, free, self._search.candidates)
            kind = "add" if dropped is None else "replace"
            yield from (Move(kind, j, child, dropped, (_family(child, (*kept, j)),)) for j in free)

    def _reversals(self, removals: list[Move], vacancies: dict[int, int | None]) -> Iterator[Move]:
        above = ancestors(self._graph)
        for _, parent, child, _, (rest,) in removals:
            allowed = parent in vacancies and (child, parent) not in self._forbidden
            if allowed and not above[list(rest.parents), parent].any():
                turned = _family(parent, (*self._graph[parent], child), vacancies[parent])
                yield Move("reverse", parent, child, vacancies[parent], (rest, turned))

    def _propose(self) -> list[Move]:
        """Each column's most promising moves of each kind. Only changed families are grown again."""
        removals = self._removals()
        self._rank.learn(removals, self._graph)
        vacancies = self._vacancies(removals)
        moves = [*removals, *self._additions(vacancies), *self._reversals(removals, vacancies)]
        self._rank.learn(moves, self._graph)
        chosen = defaultdict[tuple[int, str], list[Move]](list)
        for move in sorted(moves, key=lambda move: -self._rank.gain(move, self._graph)[0]):
            alike = chosen[move.child, move.kind]
            if len(alike) < (self._search.proposals if move.kind in ("add", "replace") else 1):
                alike.append(move)
        return [move for alike in chosen.values() for move in alike]

    def _threshold(self, move: Move) -> float:
        """In standard errors. An arc that stays must show half of what a new one must."""
        arcs = sum(len(parents) - len(self._graph[child]) for child, parents in move.families)
        return self._search.significance * (1.0 if arcs > 0 else -0.5 if move.kind == "remove" else 0.5)

    def _accept(self, moves: list[Move], number: int) -> bool:
        """Makes the best moves that keep the graph acyclic and do not touch the same column."""
        before, names = tuple(self._graph), self._trainer.schema.names
        self._compare.learn(moves, before)
        changed: set[int] = set()
        for move in sorted(moves, key=lambda move: -self._compare.gain(move, before)[0]):
            gain, error = self._compare.gain(move, before)
            touched = {family.child for family in move.families}
            accepted = not touched & changed and gain > self._threshold(move) * error and self._try(move)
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
        for child, parents in move.families:
            graph[child] = parents
        try:
            topological_order(graph)
        except CycleError:
            return False
        self._graph = graph
        return True
