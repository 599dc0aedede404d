"""The shapes that the scorer's arithmetic takes, which is written for one cell and broadcasts.

For one column, what varies by row has the shape [rows], and the column's constants are scalars. For a stack
of columns those shapes are [members, rows] and [members, 1]; see `stacks.py`.

In jaxtyping's notation, `*` marks any number of axes, `#` axes that broadcast, and `_` an axis whose size may
differ from one argument to the next. A nested function takes only named shapes, since Python works its
annotations out on every call of the outer one, and making a shape is slow enough to show in a small score.
"""

from jaxtyping import Bool, Float, Int

from jdentree.runtime.arrays import Numbers

PerRow = Float[Numbers, "*#rows"]
IntPerRow = Int[Numbers, "*#rows"]
BoolPerRow = Bool[Numbers, "*#rows"]

PerColumn = Float[Numbers, "*#members"]
IntPerColumn = Int[Numbers, "*#members"]

OneInt = Int[Numbers, ""]  # such as the turn of a loop
