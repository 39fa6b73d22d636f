"""Functions that carry what is sharp in the data: sources, boundary values, an initial state."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.basis.patch_operator import Counter, PatchOperator
from cem_dolfinx.basis.rescaling import Rescaling
from cem_dolfinx.coarse.galerkin import GalerkinSpace
from cem_dolfinx.parallel import summed
from cem_dolfinx.progress import Progress

_ACCURACY = 5e-3  # the part of a link that a sweep may leave uncorrected
_FIRST_LINK = 1e-3  # the same for the first link's later sweeps
_MOST_SWEEPS = 12
STEPS_PER_TIME_SCALE = 5
_POLE_RATIO = 10.0  # one chain serves the steps within the root of this from its own


def chain_poles(basis_factor: float, step_factors: Iterable[float]) -> list[float]:
    """The mass factors s at which chains for A + s M serve steps with the given mass factors.

    The first is that of the basis, and even steps need no other. The rest are whole powers of ten
    from it, so that a saved chain serves other steps too. They leave no gap, since the response
    to a change passes through every time scale from the shortest step on.
    """
    factors = np.fromiter(step_factors, float)
    if not (basis_factor and factors.any()):
        return [basis_factor]
    ratios = factors[factors > 0] / (STEPS_PER_TIME_SCALE * basis_factor)
    powers = np.round(np.log(ratios) / np.log(_POLE_RATIO)).astype(int)
    others = [n for n in range(powers.min(), powers.max() + 1) if n]
    return [basis_factor * _POLE_RATIO**n for n in [0, *others]]


class Correctors:
    """Patch solves on top of a basis. Arrays are block vectors, in columns. All is collective."""

    def __init__(
        self,
        galerkin: GalerkinSpace,
        operator: PatchOperator,
        scaling: Rescaling | None,
    ) -> None:
        self._galerkin, self._operator, self._layout = galerkin, operator, galerkin.layout
        self._scaling, self._mass_factor = scaling, operator.options.mass_factor

    def extend(self, values: Floats) -> Floats:
        """Functions of low energy that keep the given values at the fixed dofs."""
        return self._rescaled(self._operator.extend(values))

    def of_residual(self, residual: Floats, solution: Floats, accuracy: float) -> Floats:
        """One corrector for what a solution leaves; zero if that is below `accuracy` everywhere."""
        energy = self._squared(solution[:, None], self._galerkin.forms.stiffness)
        return self._swept(self._shared(residual[:, None]), energy, accuracy, None)[:, 0]

    def chains(
        self, loads: Floats, lifts: Floats, states: Floats, length: int, progress: Progress
    ) -> Floats:
        """`length` correctors for each load, indexed [dof, load, link].

        With the basis, they span w_1 = E^-1 (f + s M state) and w_(k+1) = E^-1 M w_k for the patch
        energy E = A + s M: the first terms of the response in time. w_1 has the boundary values
        of its lift, and w_2 follows from its change from its state. Each link corrects only what
        the basis misses, and only on the blocks where that matters.
        """
        mass = self._galerkin.forms.mass
        if states.any():
            loads = loads + self._mass_factor * kernels.multiply(mass, states)
        links = np.zeros((*loads.shape, length))
        earlier: list[Floats] = []
        first = partial(progress, "correctors, link 1")
        links[..., 0], answer = self._first_link(loads, lifts, states, first)
        answer -= states
        for link in range(1, length):
            image = kernels.multiply(mass, answer)
            for before in earlier:
                answer -= before * self._dot(before, image)
            image = kernels.multiply(mass, answer)
            size = np.sqrt(self._dot(answer, image))
            size[~(size > 0)] = 1.0
            earlier.append(answer / size)
            loads = image / size
            answer = self._with_coarse_part(np.zeros(loads.shape), loads)
            residual = self._shared(loads - self._energy_times(answer))
            energies = self._squared(answer, self._galerkin.forms.stiffness)
            stage = partial(progress, f"correctors, link {link + 1}")
            links[..., link] = self._swept(residual, energies, _ACCURACY, stage)
            if link + 1 < length:
                answer = self._with_coarse_part(answer + links[..., link], loads)
        return links

    def _first_link(
        self, loads: Floats, lifts: Floats, states: Floats, progress: Counter
    ) -> tuple[Floats, Floats]:
        """The correctors and the answers, by conjugate gradients over sweeps.

        Two sweeps mostly do. A well in a channel needs more: nearly all of its load goes back into
        the well, and it is the small rest that flows through the rock.
        """
        comm, energy = self._layout.comm, self._galerkin.forms.energy
        uneven = comm.allreduce(int(states.any()))
        answer = self._with_coarse_part(lifts, loads)
        corrector, last_patches, last_whole, last_image = np.zeros((4, *loads.shape))
        for sweep in range(_MOST_SWEEPS):
            energies = self._squared(answer, energy)
            if sweep and uneven:  # the answer can be far larger than its change in time
                change = self._squared(answer - states, self._operator.energy)
                energies = np.minimum(energies, change)
            residual = self._shared(loads - self._energy_times(answer))
            if sweep >= 2:
                left = summed(comm, self._operator.block_norms(residual).sum(axis=0))
                unfinished = left > _ACCURACY**2 * np.abs(energies)
                if not unfinished.any():
                    break
                residual *= unfinished
            patches = self._swept(residual, energies, _FIRST_LINK if sweep else _ACCURACY, progress)
            whole = self._with_coarse_part(patches, np.zeros(loads.shape))
            overlap = _quotient(self._dot(whole, last_image), self._dot(last_whole, last_image))
            last_patches, last_whole = (
                patches - overlap * last_patches,
                whole - overlap * last_whole,
            )
            last_image = self._energy_times(last_whole)
            step = _quotient(self._dot(last_whole, residual), self._dot(last_whole, last_image))
            corrector += step * last_patches
            answer += step * last_whole
        return corrector, answer

    def _shared(self, loads: Floats) -> Floats:
        """The same loads, with equal parts in the copies of each dof."""
        return self._layout.load_to_blocks(self._layout.sum_to_mesh(loads))

    def _swept(
        self, residual: Floats, energies: Floats, accuracy: float, progress: Counter | None
    ) -> Floats:
        """One sweep of patch solves on shared residuals of solutions with the given energies."""
        layout = self._layout
        norms = self._operator.block_norms(residual)
        reference = np.abs(energies) + summed(layout.comm, norms.sum(axis=0))
        # All blocks together may leave the allowed residual, so each may leave its share.
        allowed = accuracy**2 * reference / layout.block_count
        rtols = np.sqrt(
            np.divide(allowed, norms, where=norms > 0, out=np.full(norms.shape, np.inf))
        )
        # What the basis leaves of a residual hardly reaches past the next block: one layer will do.
        return self._rescaled(
            self._operator.sweep(residual, np.maximum(rtols, _ACCURACY), 1, progress)
        )

    def _rescaled(self, fields: Floats) -> Floats:
        if self._scaling is not None:
            self._scaling.apply(fields.T)
        return fields

    def _energy_times(self, fields: Floats) -> Floats:
        return kernels.multiply(self._operator.energy, fields)

    def _with_coarse_part(self, fields: Floats, loads: Floats) -> Floats:
        """The fields, plus the combinations of the basis that best complete them."""
        basis, base = self._galerkin.basis, self._galerkin.step_matrix(self._mass_factor).base
        residual = loads - self._energy_times(fields) if fields.any() else loads
        fields = fields.copy()
        basis.add_to(fields, base.solve(summed(self._layout.comm, basis.tested(residual))))
        return fields

    def _squared(self, fields: Floats, matrix: Sparse) -> Floats:
        return self._dot(fields, kernels.multiply(matrix, fields))

    def _dot(self, fields: Floats, loads: Floats) -> Floats:
        return summed(self._layout.comm, np.einsum("ij,ij->j", fields, loads))


def _quotient(products: Floats, energies: Floats) -> Floats:
    return np.divide(products, energies, where=energies > 0, out=np.zeros(len(products)))
