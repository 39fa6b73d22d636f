"""The estimator's local problems: the step operator on the neighbourhood of each coarse node."""

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Sparse, row_of
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.halo import Halo, Patch
from cem_dolfinx.errors import SolverError
from cem_dolfinx.messages import asked_of_root
from cem_dolfinx.parallel import fail_together

_RTOL = 0.05  # the squared norm converges like the square of this


class LocalProblems:
    """Each solution is zero on its neighbourhood's edge. Everything here is collective."""

    def __init__(self, forms: BlockForms, step: Sparse) -> None:
        self._layout = layout = forms.layout
        everyone = layout.neighbourhoods
        # Taking turns among its blocks spreads the neighbourhoods between two ranks over both.
        turn = np.arange(everyone.shape[0]) % np.diff(everyone.indptr)
        owners = layout.all_owners[everyone.indices[everyone.indptr[:-1] + turn]]

        def share(rank: int) -> tuple[Indices, Sparse]:
            return np.flatnonzero(owners == rank), everyone[owners == rank]

        self.own, members = asked_of_root(layout.comm, layout.comm.rank, share)
        self._halo = halo = Halo(layout, np.unique(members.indices), step)
        self._stiffness = halo.companion(forms.stiffness)
        self.patches: list[Patch] = [halo.patch(row_of(members, n)) for n in range(len(self.own))]

    def solve(self, residuals: Floats) -> tuple[list[Floats], Floats]:
        """This rank's solutions Z, in the patches' scaling, for each column R of owned values.

        Also Z^T S Z, Z^T A Z and Z^T R, for the step operator S and the stiffness A, in an array
        indexed [neighbourhood, which, column, column].
        """
        halo, width = self._halo, residuals.shape[1]
        loads = halo.values_of(self._layout.to_blocks(residuals)) * halo.scale[:, None]
        solutions = [np.empty((len(patch.rows), width)) for patch in self.patches]
        products = np.empty((len(self.patches), 3, width, width))
        work = np.empty(4 * max((z.size for z in solutions), default=0))
        matrices, padded = (*halo.matrix, *self._stiffness), np.zeros(loads.shape)
        solve = kernels.bound("solve_on_rows", *matrices, width, loads, _RTOL, padded, work)
        with fail_together(self._layout.comm):
            for patch, z, own in zip(self.patches, solutions, products, strict=True):
                if not solve(len(z), patch.rows, z, own):
                    raise SolverError("a local problem of the error estimator did not converge")
        return solutions, products
