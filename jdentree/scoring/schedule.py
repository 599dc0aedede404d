"""All columns of a network as a few batches, so that a program does not grow with the table's width.

A job is a kernel with one member's arrays. It reads some vectors, each with an entry for every row, and gives
others. The jobs of a stage that have the same kernel and key are stacked, and run as one batch.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import starts_of, take
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.forms import is_for_cpu
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import over_stack, stack

MEASURE, TRENDS, TREES, MIXING, STEPS = range(5)  # the steps of a stage, and their number
_FEW_ROWS = 32  # for which a CPU too takes the members of a batch together


class Ref(NamedTuple):
    """A vector that will be there: a row of one of the matrices that batches give."""

    batch: int
    output: int
    member: int


ZEROS = Ref(0, 1, 0)


class Reads(NamedTuple):
    """A job's vectors. Those after its own are padding."""

    sheet: Annotated[Array, "vectors rows"]
    places: Annotated[Array, "inputs"]

    def at(self, number: int | Array) -> Array:
        return jax.lax.dynamic_index_in_dim(
            self.sheet, self.places[number], keepdims=False, allow_negative_indices=False
        )

    def between(self, first: int, stop: int) -> Vectors:
        return tuple(map(self.at, range(first, stop)))


Kernel = Callable[[Any, tuple[Reads, ...]], Sequence[Array]]


@pytree
class _Batch:
    kernel: Static[Kernel | None]
    number: Static[int]
    sources: Static[tuple[tuple[tuple[int, int], ...], ...]]  # for each list of inputs, the matrices it reads
    places: tuple[Annotated[Any, "members inputs"], ...]
    members: Any


@pytree
class Schedule:
    """The last batch has no kernel: its members are the results, and each is the sum of its inputs."""

    batches: tuple[_Batch, ...]
    sizes: Static[tuple[int, ...]]  # the bytes for a row of each scorer

    @property
    def row_bytes(self) -> int:
        return 64 * len(self.sizes) + (max if is_for_cpu() else sum)(self.sizes)

    def __call__(self, x: Annotated[Array, "columns rows"]) -> Annotated[Array, "results rows"]:
        found: dict[int, Sequence[Array]] = {0: (x, jnp.zeros_like(x[:1]))}
        joined: dict[Hashable, Array] = {}
        together = isinstance(x.shape[1], int) and x.shape[1] <= _FEW_ROWS
        for batch in self.batches:
            for own in sorted(set(batch.sources) - joined.keys()):
                joined[own] = jnp.concatenate([found[i][output] for i, output in own])
            sheets = [joined[own] for own in batch.sources]
            if batch.kernel is None:
                return sum(take(sheet, own[:, 0]) for sheet, own in zip(sheets, batch.places, strict=True))  # type: ignore[return-value]
            found[batch.number] = _run(batch.kernel, batch.members, batch.places, sheets, together)
        raise AssertionError


def _run(kernel: Kernel, members: Any, places: Any, sheets: list[Array], together: bool) -> Sequence[Array]:
    return over_stack(
        lambda own: kernel(own[0], tuple(map(Reads, sheets, own[1]))), (members, places), together
    )


class _Job(NamedTuple):
    member: Any
    inputs: Sequence[Sequence[Ref]]


class Scheduler:
    def __init__(self, columns: int) -> None:
        self.columns = [Ref(0, 0, j) for j in range(columns)]
        self._numbers: dict[tuple[int, Kernel, Hashable], int] = {}
        self._jobs: dict[int, list[_Job]] = {}
        self._settle: dict[int, Callable[[list[Any]], list[Any]]] = {}
        self.stage = 0  # a job may read only what earlier steps and stages give

    def add(
        self, step: int, kernel: Kernel, key: Hashable, member: Any, *inputs: Sequence[Ref],
        settle: Callable[[list[Any]], list[Any]] = list,
    ) -> Callable[[int], Ref]:  # fmt: skip
        """Gives the job's outputs by number. `settle` gives the members of its batch one structure."""
        number = self._numbers.setdefault((self.stage * STEPS + step, kernel, key), len(self._numbers) + 1)
        (jobs := self._jobs.setdefault(number, [])).append(_Job(member, inputs))
        self._settle[number], place = settle, len(jobs) - 1
        return lambda output: Ref(number, output, place)

    def _batch(self, kernel: Kernel | None, number: int, jobs: list[_Job], members: Any) -> _Batch:
        sources, places = [], []
        for lists in zip(*(job.inputs for job in jobs), strict=True):
            own = sorted({ref[:2] for refs in lists for ref in refs}) or [ZEROS[:2]]
            sizes = [len(self._jobs[i]) if i else (len(self.columns), 1)[output] for i, output in own]
            first = dict(zip(own, starts_of(np.array(sizes)).tolist(), strict=True))
            sources.append(tuple(own))
            places.append(
                stack([np.array([first[ref[:2]] + ref.member for ref in refs], np.int32) for refs in lists])
            )
        return _Batch(kernel, number, tuple(sources), tuple(places), members)

    def finish(self, results: Sequence[Sequence[Ref]], sizes: Sequence[int]) -> Schedule:
        batches = [
            self._batch(kernel, number, jobs, stack(self._settle[number]([job.member for job in jobs])))
            for (_, kernel, _), number in sorted(self._numbers.items(), key=lambda item: item[0][0])
            for jobs in [self._jobs[number]]
        ]
        last = self._batch(None, 0, [_Job(None, [[ref] for ref in refs]) for refs in results], None)
        return Schedule((*batches, last), tuple(sizes))
