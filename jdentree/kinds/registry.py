"""Every kind, by name."""

from jdentree.kinds.approximate import Approximate
from jdentree.kinds.cart import Cart
from jdentree.kinds.conditionalized import Conditionalized
from jdentree.kinds.ensemble import Ensemble
from jdentree.kinds.joint import Joint
from jdentree.kinds.kind import Format, Kind
from jdentree.kinds.on_trend import OnTrend
from jdentree.kinds.stratified import Stratified
from jdentree.kinds.tree import TreeKind

_ALL = (Cart(), Stratified(), Joint(), Conditionalized(), Approximate(), Ensemble())

KINDS: dict[str, Kind] = {kind.name: kind for kind in _ALL}
TREE_KINDS = {kind.name: kind for kind in _ALL if isinstance(kind, TreeKind)}


def format_of(kind: str, on_trend: bool) -> Format:
    return OnTrend(TREE_KINDS[kind]) if on_trend else KINDS[kind]
