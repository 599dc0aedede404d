"""Settles the form of each conditional, once the columns have an order: its rules, trend and parents."""

from collections import defaultdict

import numpy as np

from jdentree.fitting.job import Job
from jdentree.fitting.on_trends import OnTrends
from jdentree.fitting.plan import Planned
from jdentree.fitting.rules.outcomes import RuledColumn, owners_of, with_inner
from jdentree.fitting.search.climb import Arcs
from jdentree.fitting.times import for_trees
from jdentree.runtime.graphs import Scope
from jdentree.trees.dataset import Dataset


def _plan_scopes(job: Job, scopes: list[Scope], free: Arcs, fixed: bool) -> list[Planned]:
    """Each column on its trend, where that wins, and otherwise as the learner has it."""
    found, scopes = [], [Scope(child, for_trees(job.columns, parents)) for child, parents in scopes]
    if job.on_trends and scopes:
        trends = OnTrends(job, scopes, free, fixed)
        found = trends.winners()
        done = {one.scope.child for one in found}
        scopes = [Scope(child, parents) for child, parents in trends.plain.items() if child not in done]
    if scopes:
        found += job.planned(scopes, None if fixed else free)
    return sorted(found, key=lambda one: one.scope)


def _with_inner(job: Job, ruled: list[RuledColumn], recorded: Dataset, owners: list[int], free: Arcs) -> Job:
    """The job on a dataset that has the inner columns too. A blank tells of one if it tells of its owner."""
    if len(owners) == len(job.columns):
        return job

    def tells(parent: int, child: int) -> bool:
        return child < len(owners) and job.tells(parent, owners[child])

    longer = type(job)(with_inner(job.dataset, ruled, recorded), job.learner, job.search, free, tells)
    longer.counts = job.counts.on(longer.dataset, tells)
    return longer


def plan_columns(
    job: Job, ruled: list[RuledColumn], recorded: Dataset, scopes: list[Scope], free: Arcs, fixed: bool
) -> tuple[list[Planned], list[RuledColumn], list[Scope]]:
    """Plans a conditional for each scope. A column with rules gives way to its inner columns.

    Args:
        recorded: The job's rows with all their blanks.
        scopes: Each column with the parents of its plain tree.
        free: The arcs from which trends and ensembles may take further parents.
        fixed: Whether the scopes' parents must stay as they are.

    Returns:
        The conditionals, the ruled columns with their parents, and the scope that each column ends with.
    """
    count, plain, most = len(job.columns), dict(scopes), job.search.max_parents
    by_rules = {
        one.child: {*one.rules.reads.tolist(), *one.rules.key.tolist(), *job.required[one.child]}
        for one in ruled
    }

    # An inner column may read what its owner may. Under a cap, all parts of a column share their parents.
    owners = owners_of(ruled, count)
    free = np.pad(free[:, owners], ((0, len(owners) - count), (0, 0)))
    scopes = [scope for scope in scopes if scope.child not in by_rules]
    for inner, owner in enumerate(owners[count:], count):
        if most is not None and not fixed and (by_rules[owner] or owners.count(owner) > 2):
            shared = list(dict.fromkeys([*by_rules[owner], *plain[owner]]))[: max(most, len(by_rules[owner]))]
            free[:, inner] &= np.isin(range(len(free)), shared)
        scopes.append(Scope(inner, tuple(j for j in plain[owner] if free[j, inner])))
    planned = _plan_scopes(_with_inner(job, ruled, recorded, owners, free), scopes, free, fixed)

    # A column with rules has the parents of those and of its inner columns.
    read = defaultdict(set, by_rules)
    for one in planned:
        read[owners[one.scope.child]] |= set(one.scope.parents)
    ruled = [
        one._replace(parents=plain[one.child] if fixed else tuple(sorted(read[one.child]))) for one in ruled
    ]
    others = [one.scope for one in planned if one.scope.child < count]
    return planned, ruled, sorted([*others, *(Scope(one.child, one.parents) for one in ruled)])
