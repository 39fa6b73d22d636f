"""The coarse solve for a PETSc without MUMPS, whose own factors work on one rank only."""

from mpi4py import MPI

import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import fail_together, on_root


class GatheredFactor:
    """Rank 0 factors all ranks' rows with SciPy's SuperLU. All is collective."""

    def __init__(self, comm: MPI.Comm, rows: Sparse, symmetric: bool) -> None:
        self._comm = comm
        parts = comm.gather(rows)
        with fail_together(comm):
            if parts is not None:
                self._factor(sp.vstack(parts), symmetric)

    def solve(self, b: Floats) -> Floats:
        def substitute() -> Floats:
            x: Floats = self._scaling @ self._lu.solve(self._scaling @ b)
            return x

        return on_root(self._comm, substitute)

    def _factor(self, matrix: Sparse, symmetric: bool) -> None:
        # Pivoting needs rows of like size, and the contrast makes them unlike.
        self._scaling = sp.diags_array(abs(matrix.diagonal()) ** -0.5)
        try:
            self._lu = splu(
                (self._scaling @ matrix @ self._scaling).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0 if symmetric else 0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise SolverError(f"the coarse matrix could not be factored: {error}") from None
