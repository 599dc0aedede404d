"""The shapes of many trees as flat arrays, layer by layer, and the walks over them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Int, Shaped

from jdentree.runtime.arrays import run_places, starts_of
from jdentree.trees.boxes import LEAF, WHOLE, Boxes, Split, branch_of, half_width

Nodes = Shaped[np.ndarray, "nodes ..."]


@dataclass(frozen=True)
class Forest:
    """Nodes are in breadth-first order, roots first, so the children of a node are adjacent."""

    boxes: Boxes
    axis: Nodes
    arity: Nodes
    edges: tuple[int, ...]  # where each layer begins, and where the last one ends

    @staticmethod
    def of(splits: list[Split]) -> "Forest":
        """The forest in which each split divides the children of the one before."""
        tree, centre, axis, arity = map(
            np.concatenate,
            zip(*((s.boxes.tree, s.boxes.centre, s.axis, s.arity) for s in splits), strict=True),
        )
        edges = np.cumsum([0, *(len(split.boxes) for split in splits)])
        return Forest(Boxes(splits[0].boxes.levels, tree, centre), axis, arity, tuple(edges.tolist()))

    @staticmethod
    def from_axes(levels: Int[np.ndarray, " axes"], axis: Nodes) -> "Forest":
        """The one tree whose nodes split on these axes. Any sequence that it accepts is a valid tree."""
        if not ((axis >= LEAF) & (axis < len(levels))).all():
            raise ValueError("a tree splits on an axis that it does not have")
        if 1 + np.where(levels > 0, levels, 2)[axis[axis != LEAF]].sum() != len(axis):
            raise ValueError("a tree does not have one node for each branch")
        boxes, splits, done = Boxes.roots(levels[None]), [], 0
        while len(boxes):
            split = Split(boxes, axis[done : done + len(boxes)].astype(np.int64))
            spent = np.where(split.levels > 0, split.cut != WHOLE, half_width(split.cut) < 2)
            if (spent & (split.axis != LEAF)).any():
                raise ValueError("a tree is deeper than its axes allow")
            splits.append(split)
            boxes, done = split.children, done + len(boxes)
        if done != len(axis):
            raise ValueError("a tree has nodes that no branch leads to")
        return Forest.of(splits)

    def __len__(self) -> int:
        return len(self.axis)

    @property
    def roots(self) -> Int[np.ndarray, " trees"]:
        return np.arange(self.edges[1])

    @cached_property
    def child(self) -> Nodes:
        """The first child of each split node."""
        return self.edges[1] + starts_of(self.arity)

    @cached_property
    def parent(self) -> Nodes:
        """A root is its own parent."""
        return np.concatenate([self.roots, np.repeat(np.arange(len(self)), self.arity)])

    @cached_property
    def cut(self) -> Nodes:
        return self.boxes.centre[np.arange(len(self)), self.axis]

    @cached_property
    def leaves(self) -> Int[np.ndarray, " leaves"]:
        return np.flatnonzero(self.axis == LEAF)

    @cached_property
    def leaf_number(self) -> Nodes:
        """Each leaf's place in `leaves`."""
        return np.cumsum(self.axis == LEAF) - 1

    def layers(self) -> list[slice]:
        return [slice(*edge) for edge in pairwise(self.edges)]

    def upward(self) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """From the bottom: a layer's split nodes, the layer below, and where their children start in it."""
        for layer, below in reversed(list(pairwise(self.layers()))):
            nodes = layer.start + np.flatnonzero(self.arity[layer])
            yield nodes, below, self.child[nodes] - below.start

    def sum_up(self, values: Nodes) -> Nodes:
        """The sum of the leaves' values under each node."""
        total = values.copy()
        for nodes, below, starts in self.upward():
            total[nodes] = np.add.reduceat(total[below], starts)
        return total

    def sum_down(self, values: Nodes) -> Nodes:
        """The sum of the values on the path from a root to each node."""
        total = values.copy()
        for layer in self.layers()[1:]:
            total[layer] += total[self.parent[layer]]
        return total

    def widest(self, free: int) -> Nodes:
        """A bound on the leaves under each node that one point can reach when axis `free` is unknown."""
        most = np.ones(len(self), np.int64)
        for nodes, below, starts in self.upward():
            total, largest = np.add.reduceat(most[below], starts), np.maximum.reduceat(most[below], starts)
            most[nodes] = np.where(self.axis[nodes] == free, total, largest)
        return most

    def without(self, cut: Nodes) -> "Forest":
        """The forest in which the nodes marked in `cut` are leaves."""
        return _relink(self.boxes[self.roots], np.where(cut, LEAF, self.axis), self.child, self.roots)[0]

    def graft(self, scions: "Forest") -> tuple["Forest", Shaped[np.ndarray, " new_nodes"]]:
        """Replaces leaf `i` by tree `i` of `scions`. Also gives each new node's number in `scions`."""
        axis = np.concatenate([self.axis, scions.axis])
        child = np.concatenate([self.child, scions.child + len(self)])
        axis[self.leaves], child[self.leaves] = scions.axis[scions.roots], child[len(self) + scions.roots]
        forest, old = _relink(self.boxes[self.roots], axis, child, self.roots)
        return forest, np.concatenate([self.leaf_number, np.arange(len(scions))])[old]

    def leaf_of(self, points: Int[np.ndarray, "points axes"]) -> Int[np.ndarray, " points"]:
        """The number of the leaf of the first tree that holds each point."""
        query, node = self.reach(points, np.arange(len(points)), np.zeros(len(points), np.int64), points=True)
        return self.leaf_number[node[np.argsort(query)]]

    def reach(
        self,
        centre: Int[np.ndarray, "queries axes"],
        query: Int[np.ndarray, " pairs"],
        node: Int[np.ndarray, " pairs"],
        *,
        free: int | None = None,
        points: bool = False,
    ) -> tuple[Int[np.ndarray, " stopped"], Int[np.ndarray, " stopped"]]:
        """Moves pairs of a query and a node down as far as the query decides the way.

        A query is a box, which stops at a split that cuts it, or with `points` a point, which never does.
        At a split on axis `free` a pair goes down every branch.
        """
        stopped = [(query[:0], node[:0])]
        while len(query):
            axis, cut = self.axis[node], self.cut[node]
            code = centre.ravel()[query * centre.shape[1] + axis]
            moves = axis != LEAF
            if not points:
                moves &= (code != cut) | (axis == free)
            stopped.append((query[~moves], node[~moves]))
            index = np.flatnonzero(moves)
            query, node, branch = query[index], node[index], branch_of(code[index], cut[index])
            if free is not None:
                forks = axis[index] == free
                run, place = run_places(np.where(forks, self.arity[node], 1))
                query, node, branch = query[run], node[run], np.where(forks, 0, branch)[run] + place
            node = self.child[node] + branch
        query, node = map(np.concatenate, zip(*stopped, strict=True))
        return query, node


def _relink(
    boxes: Boxes, axis: Nodes, child: Nodes, nodes: Int[np.ndarray, " roots"]
) -> tuple[Forest, Int[np.ndarray, " new_nodes"]]:
    """Lays out afresh what is reachable from `nodes`. Also gives each new node's old number."""
    splits, old = [], []
    while len(nodes):
        split = Split(boxes, axis[nodes])
        splits.append(split)
        old.append(nodes)
        boxes, nodes = split.children, child[nodes][split.parent] + split.branch
    return Forest.of(splits), np.concatenate(old)
