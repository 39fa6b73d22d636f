"""The patch operator B = A + M / tau + Q Q^T, and the basis functions that it defines."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Mask, row_of
from cem_dolfinx.basis.auxiliary import Auxiliary
from cem_dolfinx.basis.patch_solver import solve_constrained, solve_relaxed
from cem_dolfinx.basis.rescaling import constant_fields
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.functions import BlockFunctions, collect_patch_functions
from cem_dolfinx.blocks.halo import Halo, Patch
from cem_dolfinx.blocks.sharing import sharing_for
from cem_dolfinx.parallel import fail_together
from cem_dolfinx.progress import Progress

# Boundary data can be large where its energy is small, so it is extended almost exactly.
_EXTENSION_RTOL = 1e-7
_SMALLEST_RTOL = 1e-13
_NEAR_LAYERS = 2  # these hold nearly all of a basis function, however many more there are


@dataclass(frozen=True)
class PatchOptions:
    """How the patch problems are posed and solved."""

    layers: int
    variant: str
    rtol: float
    mass_factor: float  # 1 / tau
    prefix: str
    global_solves: bool = True  # whether a sequence of correctors may solve on all blocks at once
    global_loads: int = 12  # up to so many loads get their sequences on all blocks

    @property
    def penalty(self) -> float:
        """The factor of Q Q^T. It leaves the ideal space as it is, but sets the decay."""
        return 2.0 if self.variant == "rescaled" else 1.0


class PatchOperator:
    """B on the patches of this rank's blocks. All but the single patch solves is collective."""

    def __init__(
        self,
        forms: BlockForms,
        auxiliary: Auxiliary,
        options: PatchOptions,
        reached: Indices | None = None,
    ) -> None:
        """`reached` names the blocks that this rank will solve on, if not all of its patches."""
        layout, energy = forms.layout, forms.basis_step(options.mass_factor)
        self.layout, self.options, self.energy = layout, options, energy
        self._auxiliary, self._prefix = auxiliary, options.prefix + "patch_"
        diagonal = layout.to_blocks(layout.sum_to_mesh(energy.diagonal()))
        free = ~layout.fixed & (diagonal > 0)
        self._weights = np.divide(1, diagonal, where=free, out=np.zeros(len(free)))
        depths = {1, min(_NEAR_LAYERS, options.layers), options.layers}
        self._supports = {n: layout.patches(n) for n in depths}
        constraints = auxiliary.constraint_matrix() * np.sqrt(options.penalty)
        if reached is None:
            reached = np.unique(self._supports[options.layers].indices)
        self._halo = Halo(layout, reached, energy, constraints, auxiliary.counts)
        exchange = self._halo.values_of(layout.to_blocks(layout.sum_to_mesh(forms.exchange)))
        self._exchange = exchange * self._halo.scale**2

    def reaches(self, blocks: Indices) -> bool:
        """Whether every rank can solve on the blocks that it names."""
        return not self.layout.comm.allreduce(int(not np.isin(blocks, self._halo.blocks).all()))

    def apply(self, fields: Floats) -> Floats:
        """Each block's own part of B times the columns of `fields`."""
        product = kernels.multiply(self.energy, fields)
        constraints = self._auxiliary.constraints
        constraints.add_to(product, self.options.penalty * constraints.tested(fields))
        return product

    def reactions(self) -> Floats:
        """Each block's own part of E = A + M / tau times each constant, without rounding errors."""
        constants = constant_fields(self.layout)
        starts, columns, values = kernels.csr_arrays(self.energy)
        reactions = kernels.multiply(self.energy, constants)
        sizes = kernels.multiply((starts, columns, np.abs(values)), constants)
        # Couplings between the components of a vector may be nothing but rounding themselves.
        parts = self.layout.cell_dofs.parts
        reactions[np.abs(reactions) < 5e-13 * (sizes @ (parts[:, None] == parts))] = 0.0
        return reactions

    def basis(self, dtype: type, progress: Progress) -> tuple[BlockFunctions, Floats]:
        """One function for each mode; and the sum of the patch solves of E times each constant.

        That sum is zero unless E has a mass or a reaction, or the variant has no use for it.
        """
        layout, options = self.layout, self.options
        reactions = self.reactions()
        total = np.zeros((self._halo.size, layout.component_count))
        firsts, widths = self._auxiliary.firsts, self._auxiliary.counts
        done = 0

        def solve(index: int) -> tuple[Patch, Floats]:
            nonlocal done
            progress("basis functions", done, len(layout.blocks))
            done += 1
            reaction = reactions[layout.span(index)]
            wanted = options.variant == "rescaled" and reaction.any()
            patch, solution = self.solve_modes(index, reaction if wanted else None)
            modes = widths[index]
            if solution.shape[1] > modes:
                total[patch.rows] += solution[:, modes:] * patch.scale[:, None]
            return patch, solution[:, :modes]

        supports = [
            row_of(self._supports[options.layers], index) for index in range(len(layout.blocks))
        ]
        basis = collect_patch_functions(layout, firsts, widths, supports, solve, dtype)
        basis.share(sharing_for(layout.comm, basis.count, basis.columns))
        progress("basis functions", done, len(layout.blocks))
        return basis, self._halo.sum_to_blocks(total)

    def solve_modes(self, index: int, further: Floats | None = None) -> tuple[Patch, Floats]:
        """The functions of this rank's n-th block; then the solutions for further loads on it."""
        options = self.options
        patch, own = self._patch(index, options.layers)
        if options.variant == "constraint":
            counts = self._halo.mode_counts(patch)
            wanted = slice(counts[:own].sum(), counts[: own + 1].sum())
            return patch, solve_constrained(self._halo, patch, wanted, options.rtol, self._prefix)
        load = self.mode_loads(index)
        modes = load.shape[1]
        load = patch.load_from(own, load if further is None else np.hstack([load, further]))
        sizes = np.sqrt(np.einsum("ij,ij->j", load, load))
        sizes[:modes] = np.linalg.norm(sizes[:modes]) / np.sqrt(modes)
        sizes[sizes == 0] = 1.0
        load /= sizes  # so that the one stopping test heeds the last columns too
        guess = self._near_solution(index, patch, load)
        solution = solve_relaxed(self._halo, patch, load, options.rtol, self._prefix, guess)
        solution *= sizes
        return patch, solution

    def correct_modes(
        self, index: int, blocks: Indices, residuals: Mapping[int, Floats], rtol: float
    ) -> tuple[Patch, Floats]:
        """Correct the n-th block's functions on some blocks, to `rtol` of their own loads."""
        patch = self._halo.patch(blocks)
        residual = _summed_loads(patch, residuals)
        size = np.linalg.norm(residual)
        weights = self._weights[self.layout.span(index)]
        allowed = rtol * np.sqrt(np.sum(weights @ self.mode_loads(index) ** 2))
        if size <= allowed:
            return patch, np.zeros(residual.shape)
        rtol = max(allowed / size, _SMALLEST_RTOL)
        return patch, size * solve_relaxed(self._halo, patch, residual / size, rtol, self._prefix)

    def solve_on(
        self,
        blocks: Indices,
        loads: Mapping[int, Floats],
        rtol: float,
        exchanges: Mapping[int, Floats] | None = None,
    ) -> tuple[Patch, Floats]:
        """Solve on any set of blocks, with some columns of loads on each of them.

        With `exchanges`, B gets the exchange of the forms, and these further ones, as a column.
        """
        patch = self._halo.patch(blocks)
        load = _summed_loads(patch, loads)
        sizes = np.linalg.norm(load, axis=0)
        load /= np.where(sizes > 0, sizes, 1.0)
        diagonal = None if exchanges is None else self._exchange[patch.rows]
        if exchanges:
            diagonal = (
                self._exchange[patch.rows] + _summed_loads(patch, exchanges)[:, 0] * patch.scale
            )
        solution = solve_relaxed(self._halo, patch, load, rtol, self._prefix, None, diagonal)
        return patch, sizes * solution

    def extend(self, values: Floats, chosen: Mask | None = None) -> Floats:
        """Functions of low energy that keep the given values at the fixed dofs.

        With a mask over all blocks, only the patch solves of the chosen ones are in the sum.
        """
        boundary = values * self.layout.fixed[:, None]
        loads = self.apply(boundary)
        rtols = np.where(self.block_norms(loads) > 0, _EXTENSION_RTOL, 1.0)
        if chosen is not None:
            rtols[~chosen[self.layout.blocks]] = 1.0
        return boundary - self.sweep(loads, rtols, self.options.layers)

    def sweep(self, loads: Floats, rtols: Floats, layers: int, exchange: bool = False) -> Floats:
        """Solve on each block's patch with that block's part of the loads, and add up.

        `rtols[n, j]` is the tolerance for the n-th block's part of load j. From 1 on it is skipped.
        `exchange` adds that of the forms to B.
        """
        total = np.zeros((self._halo.size, loads.shape[1]))
        busy = np.flatnonzero((rtols < 1).any(axis=1))
        with fail_together(self.layout.comm):
            for index in busy.tolist():
                patch, own = self._patch(index, layers)
                columns = np.flatnonzero(rtols[index] < 1)
                load = patch.load_from(own, loads[self.layout.span(index), columns])
                # Scaled like this, each column is done when the stack's residual is 1.
                allowed = np.linalg.norm(load, axis=0) * rtols[index, columns]
                load /= np.where(allowed > 0, allowed, 1.0)
                rtol = min(np.sqrt(len(columns)) / (np.linalg.norm(load) or 1.0), 0.3)
                more = self._exchange[patch.rows] if exchange else None
                solution = solve_relaxed(self._halo, patch, load, rtol, self._prefix, None, more)
                solution *= patch.scale[:, None]
                for lane, column in enumerate(columns):
                    total[patch.rows, column] += allowed[lane] * solution[:, lane]
        return self._halo.sum_to_blocks(total)

    def block_norms(self, loads: Floats) -> Floats:
        """The squared Jacobi dual norm of each block's part of each load."""
        if not self.layout.size:
            return np.zeros((0, loads.shape[1]))
        return np.add.reduceat(loads**2 * self._weights[:, None], self.layout.starts[:-1])

    def mode_loads(self, index: int) -> Floats:
        """The right-hand sides of the n-th block's functions, on that block."""
        loads: Floats = self.options.penalty * self._auxiliary.constraints.on_block(index)[1].T
        return loads

    def _near_solution(self, index: int, patch: Patch, load: Floats) -> Floats | None:
        """A start for a large patch: the solution on its inner layers, where CG costs far less."""
        if self.options.layers <= _NEAR_LAYERS:
            return None
        near, _ = self._patch(index, _NEAR_LAYERS)
        if 2 * len(near.rows) > len(patch.rows):
            return None
        guess, inside = np.zeros(load.shape), np.isin(patch.rows, near.rows, kind="table")
        rtol = max(self.options.rtol, 3e-3)
        guess[inside] = solve_relaxed(self._halo, near, load[inside], rtol, self._prefix)
        return guess

    def _patch(self, index: int, layers: int) -> tuple[Patch, int]:
        """The patch of this rank's n-th block, and the place of that block in it."""
        blocks = row_of(self._supports[layers], index)
        return self._halo.patch(blocks), int(blocks.searchsorted(self.layout.blocks[index]))


def _summed_loads(patch: Patch, loads: Mapping[int, Floats]) -> Floats:
    """The loads on some blocks of a patch as one scaled right-hand side."""
    padded = np.zeros((len(patch.rows) + 1, next(iter(loads.values())).shape[1]))
    for block, load in sorted(loads.items()):
        index = patch.blocks.searchsorted(block)
        padded[patch.places[patch.starts[index] : patch.starts[index + 1]]] += load
    return padded[:-1] * patch.scale[:, None]
