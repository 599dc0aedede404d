"""The settings of the structure search, and the record that it leaves."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

from jdentree.factors.learner import Learner, as_learner
from jdentree.factors.registry import TREE_KINDS
from jdentree.runtime.arguments import check_between, check_count

TREE_PARENTS = 3

_RANK = Learner("joint", leaf="linear", min_rows=30, em_steps=3)
_COMPARE = Learner("joint", leaf="linear")

Arc = tuple[Hashable, Hashable]


def _arcs(arcs: object, setting: str) -> tuple[Arc, ...]:
    found = tuple(arcs) if isinstance(arcs, Iterable) else (arcs,)
    for arc in found:
        if not isinstance(arc, tuple | list) or len(arc) != 2:
            raise TypeError(f"`{setting}` must be a list of (parent, child) pairs, but holds {arc!r}")
    return tuple(dict.fromkeys((parent, child) for parent, child in found))


@dataclass(frozen=True, kw_only=True)
class Search:
    """How the graph is learned. By default sets of parents are scored from grids of counts.

    With `paper=True`, or if `rank` or `compare` names another tree than its default, cheap trees rank the
    moves and better ones decide which to make. What trends add afterwards is always weighed by counts.

    Args:
        max_parents: The most parents that the search gives a column; required arcs may exceed it. By default
            3 for a tree. With trends it is 8 if all are labels, and the trend adds up to 12, or 40 for a
            label. An ensemble takes up to 32, of which its density trees use 3.
        required: (parent, child) arcs that the graph must have.
        forbidden: (parent, child) arcs that it must not have.
        rank: The cheap trees.
        compare: The better trees.
        rank_rows: The most rows that a cheap tree and its validation use.
        compare_rows: The same for a better tree. Smaller tables are cross-validated, up to this many rows.
            A grid counts this many.
        candidates: How many new parents are ranked for a column in each round.
        proposals: How many of those are compared.
        significance: The standard errors of gain that a new arc must show.
        max_rounds: The search stops after this many rounds, in each of which a column changes at most once.
    """

    max_parents: int | None = None
    required: Sequence[Arc] = ()
    forbidden: Sequence[Arc] = ()
    rank: Learner | str = _RANK
    compare: Learner | str = _COMPARE
    rank_rows: int = 3000
    compare_rows: int = 16_000
    candidates: int = 8
    proposals: int = 2
    significance: float = 2.0
    max_rounds: int = 12

    def __post_init__(self) -> None:
        for name, least in (
            ("rank_rows", 20), ("compare_rows", 20),
            ("candidates", 1), ("proposals", 1), ("max_rounds", 0),
        ):  # fmt: skip
            check_count(name, getattr(self, name), least)
        check_count("max_parents", self.max_parents, 0, optional=True)
        check_between("significance", self.significance, 0, float("inf"))
        for name in ("rank", "compare"):
            object.__setattr__(self, name, as_learner(getattr(self, name), name))
            if getattr(self, name).kind not in TREE_KINDS:
                raise ValueError(
                    f"`{name}` must be a single kind of tree; an ensemble is too slow to search with"
                )
        for name in ("required", "forbidden"):
            object.__setattr__(self, name, _arcs(getattr(self, name), name))
        for arc in self.required:
            if arc in self.forbidden:
                raise ValueError(f"the arc {arc!r} is both required and forbidden")


def is_by_trees(search: Search, learner: Learner) -> bool:
    """Whether trees weigh the search's moves, as in the paper, in place of counts."""
    return learner.paper or (search.rank, search.compare) != (_RANK, _COMPARE)
