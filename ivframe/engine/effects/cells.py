"""The weight in each cell of two effects: a sparse matrix that goes to disk when it is long."""

import io
import uuid
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ivframe import tuning
from ivframe.arrays import Floats, Integers
from ivframe.sources import Workspace, reading

Matrix = Any  # a scipy CSR array

_PARTS = ("data", "indices", "indptr")


class Cells:
    """The total weight of each pair of levels of two effects, in memory or on disk.

    `add` rows, `finish`, and then read `blocks` as often as needed.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._buffer: list[tuple[Any, Any, Floats]] = []
        self._dense = np.zeros((0, 0))
        self._held: Matrix = sparse.csr_array((0, 0))
        self._files: list[tuple[Path, tuple[int, int]]] = []
        self._starts: list[int] = []

    def add(self, rows: Integers, columns: Integers, weights: Floats) -> None:
        self._buffer.append((rows.astype(np.int32), columns.astype(np.int32), weights))
        if sum(len(part[0]) for part in self._buffer) >= tuning.EFFECT_BUFFER_ROWS:
            self._merge()

    def finish(self, shape: tuple[int, int], *, transposed: bool) -> None:
        """Put each row's cells together. `shape` is that before any transposing."""
        self._merge()
        self._held = _padded(self._held, shape) + _padded(sparse.csr_array(self._dense), shape)
        self._dense = np.zeros((0, 0))
        self._held = self._held.T.tocsr() if transposed else self._held
        if not self._files:
            return
        chunks, lengths = [], np.diff(self._held.indptr).astype(np.int64)
        for chunk in map(_mapped, self._files):
            chunk = _padded(chunk, shape)
            chunk = chunk.T.tocsr() if transposed else chunk
            chunks.append(self._written(chunk))
            lengths += np.diff(chunk.indptr)
        ends, most = np.cumsum(lengths), tuning.MOST_LEVEL_PAIRS
        edges = np.searchsorted(ends, np.arange(most, ends[-1], most))
        self._starts, self._files = np.unique([0, *edges]).tolist(), []
        for start, stop in pairwise([*self._starts, len(lengths)]):
            self._workspace.journal.stop_if_cancelled()
            parts = (_mapped(chunk)[start:stop] for chunk in chunks)
            self._files.append(self._written(sum(parts, self._held[start:stop])))
        self._held = None

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        """Ranges of whole rows, in order."""
        if not self._files:
            yield slice(0, self._held.shape[0]), self._held
        for start, block in zip(self._starts, map(_mapped, self._files), strict=True):
            yield slice(start, start + block.shape[0]), block

    def _merge(self) -> None:
        if not self._buffer:
            return
        rows, columns, weights = map(np.concatenate, zip(*self._buffer, strict=True))
        self._buffer = []
        ends = (rows.max() + 1, columns.max() + 1)
        shape = tuple(np.max([self._held.shape, self._dense.shape, ends], axis=0).tolist())
        added = sparse.coo_array((weights, (rows, columns)), shape)
        if shape[0] * shape[1] <= tuning.MOST_LEVEL_PAIRS:  # no sort is needed
            dense = added.toarray()
            dense[: self._dense.shape[0], : self._dense.shape[1]] += self._dense
            self._dense = dense
            return
        self._held = _padded(self._held, shape) + added.tocsr()
        if self._held.nnz > tuning.MOST_LEVEL_PAIRS:
            self._files.append(self._written(self._held))
            self._held = sparse.csr_array(shape)

    def _written(self, matrix: Matrix) -> tuple[Path, tuple[int, int]]:
        stem = self._workspace.folder / uuid.uuid4().hex
        with reading():
            for part in _PARTS:
                # On a full disk, numpy's own writing can leave a short file and raise nothing.
                np.save(content := io.BytesIO(), getattr(matrix, part))
                Path(f"{stem}-{part}.npy").write_bytes(content.getbuffer())
        return stem, matrix.shape


def _mapped(file: tuple[Path, tuple[int, int]]) -> Matrix:
    parts: Any = tuple(np.load(f"{file[0]}-{part}.npy", mmap_mode="r") for part in _PARTS)
    return sparse.csr_array(parts, file[1])


def _padded(matrix: Matrix, shape: Any) -> Matrix:
    starts = np.pad(matrix.indptr, (0, shape[0] - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, starts), shape)
