"""Finds columns by name, exactly or else whatever their case and spacing."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

from jdentree.cli.spellings import folded
from jdentree.runtime.messages import listed


class Names:
    """The names of a table's columns."""

    def __init__(self, names: Sequence[Hashable]) -> None:
        self._names = names
        self._similar: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(names):
            self._similar[folded(name)].append(place)

    def matches(self, name: Hashable) -> list[int]:
        """The places of the columns that have just this name, or failing that a similar one."""
        similar = self._similar.get(folded(name), [])
        return [i for i in similar if str(self._names[i]) == str(name)] or similar

    def find_all(self, name: Hashable) -> list[int]:
        """As `matches`, but there must be some."""
        if not (places := self.matches(name)):
            raise ValueError(f"there is no column {name!r}; the columns are {listed(self._names, 30)}")
        return places

    def find(self, name: Hashable) -> int:
        """As `matches`, but there must be just one."""
        place, *others = self.find_all(name)
        if others:
            raise ValueError(f"more than one column is named {name!r}; rename or delete one")
        return place

    def spelled(self, typed: Iterable[str]) -> list[Hashable]:
        """Names that the user has typed, as the table spells them."""
        return list(dict.fromkeys(self._names[self.find(name)] for name in typed))

    def assign(self, names: Sequence[Hashable], partial: bool) -> dict[int, int]:
        """For places here, the number of the one of `names` that each stands for.

        All of `names` must be found, or if `partial` at least one.
        """
        found: dict[int, int] = {}
        exact, lacking = set(map(str, names)), []
        for j, name in enumerate(names):
            # A column that has one of the names exactly does not also stand for a similar one.
            spellings = {str(self._names[i]) for i in self.matches(name)}
            if str(name) not in spellings and spellings <= exact:
                lacking.append(name)
            elif found.setdefault(place := self.find(name), j) != j:
                either = f"{names[found[place]]!r} or {name!r}"
                raise ValueError(f"column {self._names[place]!r} may be {either}; rename it")
        if lacking and not (partial and found):
            what = "none of" if partial else "no column"
            raise ValueError(f"there is {what} {listed(lacking)}; the columns are {listed(self._names, 30)}")
        return found
