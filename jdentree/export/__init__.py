"""Models as text and plain data: a tree in its columns' own units, and the graph as DOT or as edges."""

from jdentree.export.arcs import dot, edges
from jdentree.export.outline import text

__all__ = ["dot", "edges", "text"]
