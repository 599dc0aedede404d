"""The container of a saved model: a zip file of one JSON header and raw arrays."""

import json
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from jdentree.runtime.arrays import Arrays
from jdentree.runtime.validity import require

_HEADER = "model.json"
_TYPES = {"int32": "<i4", "float32": "<f4"}


def check_writable(path: Path) -> None:
    """Refuses a path that no file could take the place of."""
    if path.exists() and not path.is_file():
        raise OSError(f"cannot write {path}: it exists and is not a regular file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    check_writable(path)
    path = Path(os.path.realpath(path))
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.exists():
                temporary.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:  # which would name no file, or the temporary one
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write(path: Path, header: dict[str, object], arrays: Arrays) -> None:
    """Writes a zip file of the header, to which it adds the arrays' types and shapes, and the arrays."""
    index = {name: {"type": array.dtype.name, "shape": array.shape} for name, array in arrays.items()}
    text = json.dumps(header | {"arrays": index}, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal models give equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            archive.writestr(zipfile.ZipInfo(name), array.astype(_TYPES[array.dtype.name]).tobytes())


class Reader:
    """An open file. Zip checks each member's CRC, and none is compressed, so none can outgrow the file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._archive = zipfile.ZipFile(file)
        members = self._archive.infolist()
        require(all(member.compress_type == zipfile.ZIP_STORED for member in members), "it is compressed")
        require(
            sum(member.compress_size for member in members) <= file.seek(0, os.SEEK_END), "it is cut short"
        )
        self.header = json.loads(self._archive.read(_HEADER))

    def arrays(self, folder: str) -> Arrays:
        """The arrays whose names start with `folder`, by the rest of their names."""
        found = {}
        for name, entry in self.header["arrays"].items():
            if name.startswith(folder):
                flat = np.frombuffer(self._archive.read(name), _TYPES[entry["type"]])
                found[name.removeprefix(folder)] = flat.reshape(entry["shape"]).astype(entry["type"])
        return found
