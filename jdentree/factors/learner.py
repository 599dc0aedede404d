"""`Learner`: which kind of tree to grow, and how."""

import math
from dataclasses import dataclass, fields

from jdentree.factors.registry import KINDS
from jdentree.factors.settings import Settings
from jdentree.runtime.arguments import check_between, check_count


@dataclass(frozen=True, repr=False)
class Learner(Settings):
    """A kind of conditional density tree, the ensemble or the smooth learner, with its settings.

    Args:
        kind: "cart", "stratified", "joint", "conditionalized", "approximate", "ensemble" or "smooth".
        effort: Trades time for accuracy in the last two; useful from about 0.25 to 8. The settings below
            apply to an ensemble's density trees, which are "approximate". The smooth learner has no trees,
            and `uniform_share` is the weight of its tails.
        paper: Gives the paper's method: a linear box for each column in place of a learned scale, no trend,
            its smoothing of labels, its pruning and its search.
        trend: Whether a tree may stand on a sparse prediction from other columns. By default only
            "approximate" trees do, and an ensemble where a column rises or falls steeply with time.
        leaf: The name of a leaf family, or a `LeafFamily`. By default "gaussian" for CART-like trees,
            "linear" for an ensemble's and for "approximate" ones that may take a trend, else "multilinear".
        stump_leaf: The family that ranks stumps. By default `leaf`, except that the faster "linear" stands
            in for "multilinear" in joint trees. Linear stumps match the mean of their rows, without EM.
        min_rows: A node with fewer growing rows is not split.
        prune_holdout: The share of the rows that is held out to prune.
        prune_margin: The nats that each split must gain on those rows. The paper's rule is 0.
        stump_holdout: The share of a node's rows that is held out to rank its stumps.
        em_steps: Steps of EM for a linear or multilinear leaf.
        em_rows: Scales the samples of rows that rank stumps; None reads all. With `paper` it is about how
            many rows EM reads for each mixture component, to prune too.
        cap_refit: Whether that cap also holds, as in the paper, for the one refit after pruning.
        branch_prior: Imaginary rows for each branch of a split and each label of a multinomial.
        leaf_prior: Imaginary rows spread evenly over each leaf.
        uniform_share: The weight of the uniform distribution in each conditional.
        alpha: What approximate conditioning averages over a region: "density" is P(leaf) P(parents | leaf),
            and "posterior" is P(leaf | parents).
        cell_rows: A region of the auxiliary tree with fewer rows is not refined. By default 8 for
            "approximate" and 0, which is exact, for "conditionalized".
        cell_gain: An approximate tree also splits a region that no leaf's border crosses, if its training
            rows would gain this many nats. None does not, as in the paper.
        max_pointers: The most pointers in an auxiliary tree, unless a single region needs more.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ValueError(f"unknown learner {self.kind!r}; choose from {', '.join(KINDS)}")
        kind = KINDS[self.kind]
        if self.alpha not in ("density", "posterior"):
            raise ValueError(f"`alpha` must be 'density' or 'posterior', not {self.alpha!r}")
        if not isinstance(self.paper, bool) or not isinstance(self.trend, bool | None):
            raise TypeError(
                f"`paper` and `trend` must be True or False, not {self.paper!r} and {self.trend!r}"
            )
        if self.paper and self.trend:
            raise ValueError("the paper's trees have no trend; give `paper` or `trend`, not both")
        check_between("effort", self.effort, 0, 1000)
        kind.check_settings(self)
        check_count("min_rows", self.min_rows, 2)
        check_count("em_steps", self.em_steps, 0)
        check_count("em_rows", self.em_rows, 1, optional=True)
        check_count("cell_rows", self.cell_rows, 0, optional=True)
        check_count("max_pointers", self.max_pointers, 1, optional=True)
        for name in ("prune_holdout", "stump_holdout", "uniform_share"):
            check_between(name, getattr(self, name), 0, 1)
        for name in ("branch_prior", "leaf_prior"):
            check_between(name, getattr(self, name), 0, math.inf)
        if isinstance(self.prune_margin, bool) or self.prune_margin != 0:
            check_between("prune_margin", self.prune_margin, 0, math.inf)
        if self.cell_gain is not None:
            check_between("cell_gain", self.cell_gain, 0, math.inf)
        for family in (kind.family(self), kind.stump_family(self)):
            if kind.joint and not family.models_parents:
                raise ValueError(
                    f"{family.name!r} leaves give the parents no density, which a {self.kind!r} tree needs; "
                    "use the kind 'cart' or 'stratified', or the leaf 'gaussian_full'"
                )

    def __repr__(self) -> str:
        changed = [f for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        settings = "".join(f", {f.name}={getattr(self, f.name)!r}" for f in changed)
        return f"Learner({self.kind!r}{settings})"


def as_learner(learner: str | Learner, setting: str = "learner") -> Learner:
    if not isinstance(learner, str | Learner):
        raise TypeError(f"`{setting}` must be a Learner or one of {', '.join(KINDS)}, not {learner!r}")
    return Learner(learner) if isinstance(learner, str) else learner
