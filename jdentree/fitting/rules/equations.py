"""Finds equations that recorded values keep, always or in a share of the rows.

A product is a sum of logs. Each candidate is rounded to plain numbers, and must then name the very values
that were recorded.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jdentree.factors.ruled import ALWAYS, Role
from jdentree.fitting.rules.clauses import Clause, Equation, Recorded
from jdentree.fitting.rules.lines import LEAST_ROWS, Line, Lines
from jdentree.fitting.search.climb import Arcs
from jdentree.maps.formulas import ROUNDING
from jdentree.runtime.graphs import ancestors

_LEAST_SHARE = 0.15
_UNITS = 60 * np.array([1 / 60, 1, 60, 1440, 7 * 1440, 365.25 * 120, 365.25 * 1440])  # seconds to years
_LEAST_HITS = 15  # rows that keep a rule, unless all do
_SHUFFLES = 8  # of the rows, that show how often a formula is right by chance
_LARGEST_FACTOR = 1e18  # float32 holds its square
_TRIED = 3  # members of a candidate, as its child


def _deepest(low: np.ndarray, high: np.ndarray) -> tuple[int, float]:
    """How many of these intervals share a point at most, and that point."""
    if not len(low):
        return 0, 0.0
    low, high = np.sort(low), np.sort(high)
    ended = np.searchsorted(high, low)
    best = (np.arange(len(low)) - ended).argmax()
    return int(best + 1 - ended[best]), (low[best] + high[ended[best]]) / 2


def _to_digits(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _whole(slope: float) -> float:
    """The whole number or the ratio of units of time that it is near, or zero."""
    sizes = np.concatenate([_UNITS, 1 / _UNITS, [max(abs(round(slope)), 1)]])
    apart = np.abs(np.log(sizes / abs(slope)))
    return float(np.sign(slope) * sizes[apart.argmin()]) if apart.min() < 0.1 else 0.0


def _sums(slopes: Line) -> Iterator[tuple[Clause, bool]]:
    """Without their constant, and the plainest first. Also says whether their numbers are whole."""
    if whole := {j: _whole(slope) for j, slope in slopes.items() if _whole(slope)}:
        yield Clause(Role.EQUAL, whole), True
    for digits in (2, 3, 4, 7):
        yield Clause(Role.EQUAL, {j: _to_digits(slope, digits) for j, slope in slopes.items()}), False


def _products(slopes: Line) -> Iterator[tuple[Clause, bool]]:
    powers = {j: round(power) for j, power in slopes.items() if round(power)}
    if powers and all(abs(power - round(power)) < 0.15 and abs(power) < 2.5 for power in slopes.values()):
        yield Clause(Role.EQUAL, {}, powers=powers, gain=1.0), True


class _Trial:
    """A formula, on the rows that have its columns. Its constant is still free, or a lone product's gain."""

    def __init__(self, recorded: Recorded, child: int, form: Clause) -> None:
        self._recorded, self._child, self._form = recorded, child, form
        y, f = recorded.x[child], form(recorded.x)
        self._known = ~np.isnan(y + f)
        self.y, self.f, self._tolerance = y[self._known], f[self._known], recorded.tolerance[child]
        self._reach = self._tolerance + ROUNDING * np.abs(self.y - recorded.columns[child].origin)
        # A value that is common anyway, as zero often is, says little for the rule.
        self._telling = (self.y != recorded.common[child][0]) & ((self.f != 0) | bool(form.slopes))

    def _with(self, number: float) -> np.ndarray:
        return self.f + number if self._form.slopes else self.f * number

    def equation(self, whole: bool) -> Equation | None:
        """With the number that most rows agree on, if that is too sharp a peak to be chance."""
        y, f, telling = self.y, self.f, self._telling
        inner = np.where(self._reach > 1.5 * self._tolerance, self._reach, 0.99 * self._tolerance)
        with np.errstate(all="ignore"):
            both = [y - inner - f, y + inner - f] if self._form.slopes else [(y - inner) / f, (y + inner) / f]
        ends = np.array([np.minimum(*both), np.maximum(*both)])
        count, best = _deepest(*ends[:, telling])
        least = _LEAST_HITS if count < telling.sum() or not whole else LEAST_ROWS // 2
        if count < max(_LEAST_SHARE * telling.sum(), least) or max(abs(best), np.abs(f).max()) > 1e30:
            return None
        step = self._recorded.columns[self._child].step
        on_step = [round(best / step) * step] if step and self._form.slopes else []
        for number in (0.0, *on_step, *(_to_digits(best, digits) for digits in range(1, 8)), best):
            hit = (error := np.abs(y - self._with(number))) <= self._reach * (1 + 1e-6)
            if (hit & telling).sum() >= 0.995 * count and (hit & (error > inner)).mean() < 0.3:
                break
        plain = whole and (not number or not self._form.slopes)
        lead = 4 if plain else 10
        if (hit & telling).sum() < lead * _deepest(*ends[:, telling & ~hit])[0]:
            return None
        if not self._is_evident(hit, self._with(number), whole):
            return None
        free = {"constant" if self._form.slopes else "gain": number}
        clause = self._form._replace(tolerance=self._tolerance, **free)  # type: ignore[arg-type]
        return Equation(self._child, [clause], hit.mean(), self._merit(hit) - 0.05 * (not plain))

    def _is_evident(self, hit: np.ndarray, f: np.ndarray, whole: bool) -> bool:
        parents, columns = self._form.parents, len(self._recorded.columns)
        if self._recorded.distinct[self._child] < 4 and not (whole and hit.mean() >= ALWAYS):
            return False
        shuffled = np.array([np.roll(self.y, by) for by in range(1, _SHUFFLES + 1)])
        chance = (np.abs(shuffled - f) <= self._reach).mean() + 1 / len(f)
        nats = 15 + 3 * len(parents) * np.log(columns)  # to beat the luckiest of all formulas
        if self._form.is_plain_sum and hit.all():  # of which far fewer only add and subtract
            nats = min(nats, 8 + (len(parents) + 1) * np.log(2 * columns))
        if -hit.sum() * np.log(chance) < nats:
            return False
        points = len(np.unique(f[hit]))  # any few lie on some line
        return (whole and not self._form.powers) or points >= 3 * (len(parents) + 1)

    def _merit(self, hit: np.ndarray) -> float:
        """Of the ways to read an equation, that is best whose child would be the hardest to guess without."""
        column, form = self._recorded.columns[self._child], self._form
        assert column.scale
        nats = -(column.scale.log_slope(self.y - column.origin) + np.log(2 * self._reach)).clip(max=0)
        natural = 0.5 * (min([*form.slopes.values(), *form.powers.values()]) > 0) + 0.2 * (
            self._child > max(form.parents)
        )
        return ((nats * hit).mean() + natural) * hit.mean() ** 2 - 0.01 * len(form.parents)

    def bound(self) -> Equation | None:
        """That the child is often a plain sum of others, and otherwise always on one side of it."""
        if len(self._form.slopes) < 2 or not self._form.is_plain_sum:
            return None
        over, under = self.y > self.f + self._reach, self.y < self.f - self._reach
        equal, (fewer, more) = ~over & ~under, sorted([over.sum(), under.sum()])
        if more < max(30 * fewer, _LEAST_HITS) or (equal & self._telling).mean() < _LEAST_SHARE:
            return None
        clause = self._form._replace(role=Role.AT_LEAST if over.sum() == more else Role.AT_MOST)
        return (
            Equation(self._child, [clause], 0.0, self._merit(equal) / 2)
            if self._is_evident(equal, self.f, True)
            else None
        )


def _best(
    recorded: Recorded, child: int, forms: Iterator[tuple[Clause, bool]], allowed: Arcs
) -> list[Equation]:
    best = None
    for form, whole in forms:
        if (
            not allowed[form.parents, child].all()
            or len((trial := _Trial(recorded, child, form)).y) < LEAST_ROWS
        ):
            continue
        found, bound = trial.equation(whole), trial.bound() if whole else None
        if found and bound and found.share < ALWAYS and not found.clauses[0].constant:
            found.clauses.extend(bound.clauses)
        if (found := found or bound) and (best is None or found.share > best.share + 0.005):
            best = found
        if best and best.share > 0.995:
            break
    return [best] if best else []


def _candidates(recorded: Recorded, allowed: Arcs) -> list[Equation]:
    x, found, anything = recorded.x, list[Equation](), np.ones((len(recorded.x),) * 2, bool)
    slack, sizes = recorded.tolerance[:, None] + np.zeros_like(x), np.where(x == 0, np.nan, np.abs(x))
    sizes[list(filter(recorded.is_time, recorded.columns))] = np.nan
    sizes[(sizes > _LARGEST_FACTOR).any(axis=1)] = np.nan
    for lines, forms in ((Lines(x, slack), _sums), (Lines(np.log(sizes), slack / sizes), _products)):
        regressions = lines.regressions(anything)
        fitted = map(lines.through_most, {frozenset(members): members for members in regressions}.values())
        for line in {frozenset(line): line for line in (*lines.pairs(), *fitted) if len(line) > 1}.values():
            for child in dict.fromkeys([next(iter(line)), *sorted(line)[::-1][:_TRIED]]):
                slopes = {j: -multiple / line[child] for j, multiple in line.items() if j != child}
                found += _best(recorded, child, forms(slopes), allowed)
    return found + _with_sums(recorded, allowed, slack, regressions, found)


def _with_sums(
    recorded: Recorded,
    allowed: Arcs,
    slack: np.ndarray,
    of_logs: Sequence[Sequence[int]],
    known: list[Equation],
) -> list[Equation]:
    """What the regressions `of_logs` find to be nearly a product of two columns may be that and a sum."""
    x, found = recorded.x, list[Equation]()
    settled = {j for one in known if one.share >= ALWAYS for j in (one.child, *one.parents)}
    near = [members[:3] for members in of_logs if len(members) > 2 and members[0] not in settled]
    offered = np.zeros((len(x), len(x) + len(near)), bool)
    for i, (child, *pair) in enumerate(near, len(x)):
        offered[child, : len(x)], offered[child, i], offered[child, pair] = True, True, False
    products = np.reshape([x[a] * x[b] for _, a, b in near], (-1, x.shape[1]))
    lines = Lines(np.vstack([x, products]), np.vstack([slack, 0 * products]))
    for child, *others in lines.regressions(offered):
        if (
            (i := max(others)) >= len(x)
            and len(others) > 1
            and {child, i} <= {*(line := lines.through_most([child, *others]))}
        ):
            slopes = {j: -multiple / line[child] for j, multiple in line.items() if j != child}
            gain, powers = _whole(slopes.pop(i)), dict.fromkeys(near[i - len(x)][1:], 1)
            mixed = ((form._replace(powers=powers, gain=gain), whole) for form, whole in _sums(slopes))
            found += _best(recorded, child, mixed, allowed) if gain and slopes else []
    return found


def find_equations(
    recorded: Recorded,
    allowed: Arcs,
    most_parents: int | None,
    given: list[list[int]],
    lookups: list[Equation],
) -> dict[int, Equation]:
    """At most one for each column, which together with the `given` parents make no cycle.

    The `lookups` come before any formula.
    """
    graph, chosen = [list(parents) for parents in given], dict[int, Equation]()
    for equation in sorted(lookups + _candidates(recorded, allowed), key=lambda equation: -equation.merit):
        child, parents = equation.child, equation.parents
        fits = most_parents is None or len({*parents, *given[child]}) <= most_parents
        if fits and child not in chosen and not ancestors(graph)[parents, child].any():
            chosen[child], graph[child] = equation, graph[child] + parents
    return chosen
