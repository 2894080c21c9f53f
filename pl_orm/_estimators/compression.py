"""Matrices on a sector, in an orthonormal basis of it."""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pl_orm._core.observables.observable import as_dense
from pl_orm._core.sector import Sector

_COLUMNS = 256  # of Π at a time: 16 MB on 12 wires


@lru_cache(maxsize=8)
def sector_states(sector: Sector, system: tuple[Hashable, ...]) -> sparse.csr_array:
    """The isometry V with Π = VV†.

    Two columns of Π are parallel or have no common entry. So V keeps those whose first entry is on
    the diagonal.
    """
    dimension, parts = 1 << len(system), []
    for start in range(0, dimension, _COLUMNS):
        width = min(_COLUMNS, dimension)
        columns = sector._project(np.eye(dimension, width, -start, dtype=complex), system)
        is_first = (columns != 0).argmax(axis=0) == start + np.arange(width)
        kept = columns[:, is_first & columns.any(axis=0)]
        parts.append(sparse.csr_array(kept / np.linalg.norm(kept, axis=0)))
    return sparse.csr_array(sparse.hstack(parts))


def compress(matrix: Any, states: sparse.csr_array | None) -> NDArray[np.complex128]:
    """V†MV as an array, for a dense or sparse M. With no V it is M."""
    return as_dense(matrix if states is None else states.conj().T @ matrix @ states)


def expand(matrix: Any, states: sparse.csr_array | None) -> NDArray[np.complex128]:
    """VMV†, the adjoint of `compress`."""
    return np.ascontiguousarray(compress(matrix, None if states is None else states.conj().T))
