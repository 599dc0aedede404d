"""Approximately conditionalized joint trees: section 2.4 of the paper.

They grow as joint trees do. The weights that condition them are constant in each region of an auxiliary tree.
"""

from jdentree.factors.settings import Settings
from jdentree.factors.single_leaf import SingleLeafKind
from jdentree.trees import auxiliary
from jdentree.trees.auxiliary import Auxiliary
from jdentree.trees.fitted import Fitted
from jdentree.trees.rows import BoxedRows

_REGION_ROWS = 8


class Approximate(SingleLeafKind):
    name = "approximate"
    joint = trend = True

    def usual_leaf(self, learner: Settings) -> str:
        """Once a trend has taken the slopes out, linear leaves do as well, and compile fewer programs."""
        return "linear" if self.takes_trend(learner) else self.leaf

    def regions(self, learner: Settings, fitted: Fitted, placed: BoxedRows) -> Auxiliary:
        rows = _REGION_ROWS if learner.cell_rows is None else learner.cell_rows
        return auxiliary.build(fitted, placed, rows, learner.cell_gain, learner.max_pointers)
