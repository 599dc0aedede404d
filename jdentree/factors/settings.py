"""The settings that every kind reads. Users give them as a `Learner`, which describes and checks them."""

from dataclasses import KW_ONLY, dataclass

from jdentree.trees.leaves.protocol import LeafFamily


@dataclass(frozen=True, repr=False)
class Settings:
    kind: str = "approximate"
    _: KW_ONLY
    effort: float = 1.0
    paper: bool = False
    trend: bool | None = None
    leaf: str | LeafFamily | None = None
    stump_leaf: str | LeafFamily | None = None
    min_rows: int = 10
    prune_holdout: float = 1 / 4
    prune_margin: float = 0.5
    stump_holdout: float = 1 / 3
    em_steps: int = 10
    em_rows: int | None = 25
    cap_refit: bool = False
    branch_prior: float = 0.5
    leaf_prior: float = 2.0
    uniform_share: float = 0.001
    alpha: str = "density"
    cell_rows: int | None = None
    cell_gain: float | None = 0.2
    max_pointers: int | None = None
