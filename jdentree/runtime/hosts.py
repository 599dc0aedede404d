"""Collectives between processes that each hold some of the rows. All must make the same calls in turn."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.experimental.multihost_utils import live_devices
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdentree.runtime.arrays import Numbers, Values, padded, room_for
from jdentree.runtime.parcels import packed, unpacked

T = TypeVar("T")

_FAILED, _DONE, _OBJECTS, _NUMBERS = range(4)  # what a process has come to
_NOTE = 2**13  # the words that begin each exchange, of all processes together
_PIECE = 2**20  # the most words in one collective
_ERRORS = {"value": ValueError, "type": TypeError, "": RuntimeError}  # as which another's error is raised
_NOTHING = np.zeros(0, np.int32)


@cache
def _program() -> tuple[Mesh, Callable[[Array], Array]]:
    """Over the first device of each process."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh([first[index] for index in sorted(first)], "hosts")
    return mesh, jax.jit(
        lambda shares: shares.sum(axis=0), out_shardings=NamedSharding(mesh, PartitionSpec())
    )


def _all_reduce(values: np.ndarray) -> np.ndarray:
    """The sum of every process's flat array of 32 bits, as shards of one array, in pieces of a few sizes."""
    (mesh, program), found = _program(), np.empty_like(values)
    sharding, (device,) = NamedSharding(mesh, PartitionSpec("hosts")), mesh.local_devices
    with jax.set_mesh(mesh), jax.transfer_guard("allow"):
        for first in range(0, len(values), _PIECE):
            piece = values[first : first + _PIECE]
            own = jax.device_put(padded(piece, room_for(len(piece), _NOTE))[None], device)
            whole = jax.make_array_from_single_device_arrays((mesh.size, own.size), sharding, [own])
            found[first : first + _PIECE] = np.asarray(program(whole).addressable_data(0))[: len(piece)]
    return found


def _words(value: object) -> np.ndarray:
    content = packed(value)
    return np.frombuffer(content + bytes(-len(content) % 4), np.int32)


class Hosts:
    """The processes of one fit, of which this is number `index`. For one alone, nothing is sent."""

    def __init__(
        self, index: int = 0, count: int = 1, all_reduce: Callable[[np.ndarray], np.ndarray] = _all_reduce
    ) -> None:
        self.index, self.count, self.several = index, count, count > 1
        self._all_reduce, self._in_step, self._room = all_reduce, True, max(_NOTE // count - 2, 0)

    def _send(self, values: np.ndarray) -> np.ndarray:
        self._in_step = False  # and it stays so if the connection is lost
        found = self._all_reduce(values)
        self._in_step = True
        return found

    def _notes(self, step: int, words: np.ndarray) -> np.ndarray:
        """[processes, words]: each one's step, the size of its message, and the message if there is room.

        Every exchange begins with these. Their shape is fixed, so a process that has failed can send one.
        """
        notes = np.zeros((self.count, 2 + self._room), np.int32)
        notes[self.index, :2] = step, len(words)
        notes[self.index, 2 : 2 + len(words)] = words[: self._room]
        return self._send(notes.ravel()).reshape(self.count, -1)

    def _messages(self, notes: np.ndarray, words: np.ndarray, wanted: Numbers = True) -> list[bytes]:
        """Long ones lie end to end in one sum."""
        sizes = notes[:, 1] * wanted
        if sizes.max() <= self._room:
            return [note[2 : 2 + size].tobytes() for note, size in zip(notes, sizes, strict=True)]
        whole, stops = np.zeros(sizes.sum(), np.int32), np.cumsum(sizes)
        whole[stops[self.index] - len(words) : stops[self.index]] = words
        return [part.tobytes() for part in np.split(self._send(whole), stops[:-1])]

    def _meet(self, step: int, words: np.ndarray) -> np.ndarray:
        """The notes, unless they tell of trouble."""
        notes = self._notes(step, words)
        if (failed := notes[:, 0] == _FAILED).any():
            name, cause = unpacked(self._messages(notes, _NOTHING, failed)[failed.argmax()])
            self._in_step = False
            raise _ERRORS[name](f"process {failed.argmax()} stopped the fit: {cause}")
        if (notes[:, 0] != step).any() or (step == _NUMBERS and (notes[:, 1] != len(words)).any()):
            self._in_step = False
            raise RuntimeError("the processes are out of step; all must make the same call")
        return notes

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in any process is raised in all, so that none is left waiting."""
        try:
            yield
            if self.several:
                self._meet(_DONE, _NOTHING)
        except BaseException as error:
            if self.several and self._in_step:
                known = [name for name, kind in _ERRORS.items() if name and isinstance(error, kind)]
                words = _words((known[0], str(error)) if known else ("", repr(error)))
                notes = self._notes(_FAILED, words)
                self._messages(notes, words, notes[:, 0] == _FAILED)
            raise

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum entry by entry, in 32 bits. The values must have one shape and type in all processes."""
        if not self.several:
            return values
        sent = values.astype(np.float32 if values.dtype.kind == "f" else np.int32).ravel()
        notes = self._meet(_NUMBERS, sent.view(np.int32))
        fits = len(sent) <= self._room
        found = notes[:, 2 : 2 + len(sent)].view(sent.dtype).sum(axis=0) if fits else self._send(sent)
        return np.asarray(found, values.dtype).reshape(values.shape)

    def bincount(self, group: np.ndarray, weights: Values | None, groups: int) -> np.ndarray:
        return self.total(np.bincount(group, weights, groups).astype(int if weights is None else float))

    def gather(self, value: T) -> list[T]:
        """Every process's value."""
        if not self.several:
            return [value]
        words = _words(value)
        return list(map(unpacked, self._messages(self._meet(_OBJECTS, words), words)))

    def agreed(self, value: T) -> T:
        """The first process's. Hosts may round differently, so none makes a close decision for itself."""
        return cast(T, self.gather(None if self.index else value)[0])

    def once(self, work: Callable[[], T]) -> T:
        """Worked out by the first process alone."""
        return cast(T, self.agreed(None if self.index else work()))


ALONE = Hosts()


@cache
def _wait_for_all() -> None:
    """A CPU's first collective gives up after 30 seconds, and reading a share of the rows can take longer."""
    with live_devices(jax.devices()):  # the one barrier in JAX that is not a collective
        pass


def hosts_for(sharded: bool) -> Hosts:
    if not isinstance(sharded, bool):
        raise TypeError(f"`sharded` must be True or False, not {sharded!r}")
    if not sharded:
        return ALONE
    if not jax.distributed.is_initialized():
        raise ValueError(
            "`sharded=True` joins the rows of several processes; call jax.distributed.initialize first"
        )
    _wait_for_all()
    return Hosts(jax.process_index(), jax.process_count())
