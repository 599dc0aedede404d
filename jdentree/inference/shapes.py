"""The shapes that recur in inference.

A row's relevant missing cells are numbered from zero. Each such number is a slot, so a part of a table needs
only as many slots as its worst row has cells to fill.
"""

from jaxtyping import Bool, Float, Int

from jdentree.runtime.arrays import Numbers

Cells = Float[Numbers, "rows columns"]
CellMask = Bool[Numbers, "rows columns"]
CellSlots = Int[Numbers, "rows columns"]  # the slot of each cell; any valid one for a cell without
Slots = Float[Numbers, "rows slots"]
SlotMask = Bool[Numbers, "rows slots"]
SlotNumbers = Int[Numbers, "rows slots"]
Points = Float[Numbers, "rows slots draws"]
Terms = Float[Numbers, "rows columns draws"]  # each column's part of a draw's log weight
Draws = Float[Numbers, "rows #draws"]  # of one column; a cell that all draws share may stand once
Edges = Float[Numbers, "columns edges"]  # cut the unit interval into a column's labels; padded with ones
