"""A model in a line for each column, as `repr` and the command line show it."""

from jdentree.model import Parts
from jdentree.runtime.messages import counted


def network_summary(parts: Parts, most: int | None = None) -> str:
    """The first `most` columns, each with its parents and the size of its tree."""
    names, graph = [str(name) for name in parts.columns.names], parts.graph
    shown = names[:most]
    width, hidden = max(map(len, shown)), len(names) - len(shown)
    lines = [f"Network of {counted(len(names), 'column')} and {counted(sum(map(len, graph)), 'arc')}"]
    for name, parents, factor in zip(shown, graph, parts.factors, strict=False):
        given = f"<- {', '.join(names[j] for j in parents)}  " if parents else ""
        lines.append(f"  {name:{width}} {given}({factor.describe()})")
    return "\n".join(lines + [f"  and {hidden} more"] * (hidden > 0))


def conditional_summary(parts: Parts) -> str:
    parents = ", ".join(str(parts.columns[j].name) for j in parts.graph[0])
    given = f" | {parents}" if parts.graph[0] else ""
    return f"Conditional({parts.target.name}{given}: {parts.factors[0].describe()})"
