"""Lines of strongly coupled dofs, as across thin layers. Solves along them precondition CG."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx import kernels
from cem_dolfinx.arrays import CsrArrays

_STRONG = 0.29  # of the diagonal: cubic cells have at most 1/4, and the thinnest layers 1/2
# A line between closed faces is nearly singular, and B is not: this much of Q Q^T's mean
# eigenvalue goes onto its diagonal.
PENALTY_SHARE = 0.5
_LEAST_SHIFT = 1e-12


def strong_couplings(matrix: CsrArrays, size: int) -> CsrArrays:
    """The entries that lines may follow, among the first rows of a matrix with a unit diagonal."""
    starts, columns, values = matrix
    strong = np.flatnonzero(values[: starts[size]] < -_STRONG)
    strong = strong[columns[strong] < size]
    arrays = values[strong], columns[strong], np.searchsorted(strong, starts[: size + 1])
    return kernels.csr_arrays(sp.csr_array(arrays, shape=(size, size)).sorted_indices())


def empty_lines(size: int, shift: float, omega: float = 1.0) -> dict[str, Any]:
    """The fields of the structure in kernels/lines.h."""
    fields = {"size": size, "omega": omega, "shift": max(shift, _LEAST_SHIFT)}
    places = {"order": np.empty(size, np.int32), "starts": np.empty(size + 1, np.int32)}
    return fields | places | {"inverse": np.empty(size), "link": np.empty(size)}
