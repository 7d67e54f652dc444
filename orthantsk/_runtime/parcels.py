"""Sending a large object to each worker once, however many tasks and rounds use it."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

_PIECE = 2**22  # bytes in one of Dask's tasks, which warns of larger ones


def _pickled(contents: Any) -> bytes:
    """A caller's own law may be of a class that only cloudpickle can send."""
    from joblib import wrap_non_picklable_objects

    return pickle.dumps(wrap_non_picklable_objects(contents, keep_wrapper=False))


def _joined(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))


@dataclass(frozen=True)
class _OnDisk:
    path: Path


@lru_cache(maxsize=1)
def _read(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def opened(parcel: Any) -> Any:
    """The contents, in a task that got the parcel as an argument."""
    return _read(parcel.path) if isinstance(parcel, _OnDisk) else parcel


def _temp_folder() -> Path | None:
    """The folder that the caller has told joblib to use, if any. It is made if missing."""
    from joblib import parallel_config

    with parallel_config() as config:
        folder = config["temp_folder"]
    if not isinstance(folder, str | os.PathLike):
        folder = os.environ.get("JOBLIB_TEMP_FOLDER")
    if folder is None:
        return None
    path = Path(folder).expanduser().absolute()
    path.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def in_a_file(contents: Any) -> Iterator[_OnDisk]:
    """For processes on this machine. Each reads it once."""
    with tempfile.TemporaryDirectory(prefix="orthantsk-", dir=_temp_folder()) as folder:
        path = Path(folder, "parcel")
        path.write_bytes(_pickled(contents))
        yield _OnDisk(path)


@contextmanager
def on_a_cluster(contents: Any, client: Any) -> Iterator[Any]:
    """As the result of a Dask task. Unlike scattered data, that survives the loss of a worker."""
    data = _pickled(contents)
    pieces = [
        client.submit(bytes, data[start : start + _PIECE], pure=False)
        for start in range(0, len(data), _PIECE)
    ]
    del data
    future = client.submit(_joined, *pieces, pure=False)
    try:
        yield future
    finally:
        for one in (future, *pieces):
            one.release()
