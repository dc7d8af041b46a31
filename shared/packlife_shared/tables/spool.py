"""Keeps a table of numbers on disk, so that a long log takes little memory."""

import os
import tempfile
import weakref
from array import array
from collections.abc import Iterable
from typing import IO

import numpy as np
from numpy.typing import NDArray

_NUMBERS_IN_MEMORY = 500_000


class Spool:
    def __init__(self, width: int) -> None:
        self._width, self._numbers = width, array("d")
        # /tmp is memory on many systems, and /var/tmp is not.
        self._folder = "/var/tmp" if tempfile.gettempdir() == "/tmp" else None
        self._file: IO[bytes] | None = None

    def append(self, row: Iterable[float]) -> None:
        self._numbers.extend(row)
        if len(self._numbers) >= _NUMBERS_IN_MEMORY:
            self._spill()

    def take(self, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        """A copy of these rows."""
        if self._file is None:
            return np.frombuffer(self._numbers).reshape(-1, self._width)[rows]
        self._spill()
        # Mapped afresh each time, so that the pages of earlier calls do not stay resident.
        return np.array(np.memmap(self._file, np.float64, "r").reshape(-1, self._width)[rows])

    def _spill(self) -> None:
        if self._file is None:
            folder = self._folder if self._folder and os.access(self._folder, os.W_OK) else None
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(0, os.SEEK_END)
        self._file.write(self._numbers)
        self._file.flush()
        del self._numbers[:]
