"""Finds columns by name, exactly or else whatever their case and spacing."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from jdentree.cli.spellings import folded
from jdentree.runtime.messages import listed


class Names:
    def __init__(self, names: Sequence[Hashable]) -> None:
        self._names = names
        self._similar: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(names):
            self._similar[folded(name)].append(place)

    def matches(self, name: Hashable) -> list[int]:
        similar = self._similar.get(folded(name), [])
        return [i for i in similar if str(self._names[i]) == str(name)] or similar

    def find_all(self, name: Hashable) -> list[int]:
        if not (places := self.matches(name)):
            raise ValueError(f"there is no column {name!r}; the columns are {listed(self._names, 30)}")
        return places

    def find(self, name: Hashable) -> int:
        place, *others = self.find_all(name)
        if others:
            raise ValueError(f"more than one column is named {name!r}; rename or delete one")
        return place

    def assign(self, names: Sequence[Hashable], partial: bool) -> dict[int, int]:
        """For places here, the one of `names` that each stands for. If `partial`, one match is enough."""
        found: dict[int, int] = {}
        exact = {str(name) for name in names}
        for j, name in enumerate(names):
            # A column that has one of the names exactly does not also stand for a similar one.
            spellings = (str(self._names[i]) for i in self.matches(name))
            free = any(text == str(name) or text not in exact for text in spellings)
            if free and found.setdefault(place := self.find(name), j) != j:
                raise ValueError(
                    f"column {self._names[place]!r} may be {names[found[place]]!r} or {name!r}; rename it"
                )
            if not free and not (partial and (found or j + 1 < len(names))):
                lacks = f"none of {listed(names)}" if partial else f"no column {name!r}"
                raise ValueError(f"there is {lacks}; the columns are {listed(self._names, 30)}")
        return found
