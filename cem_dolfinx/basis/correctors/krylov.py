"""Correctors from rational Krylov sequences: what the basis misses of a load's response in time.

With the basis, they span the moments w_1 = E^-1 (f + s M state) and w_(k+1) = E^-1 M w_k, for
the energy E = A + s M. Each w is P x + z, with the corrector z.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.basis.correctors.region_solver import RegionSolver
from cem_dolfinx.blocks.regions import AssembledRegions
from cem_dolfinx.coarse.galerkin import GalerkinSpace

ACCURACY = 5e-3  # the part of a moment that a pass may leave uncorrected
_FIRST_MOMENT = 1e-3  # the same for the first moment's later passes
_TWO_PASSES = 1  # so many of the later moments get a second pass, for what localisation leaves
_MOST_PASSES = 12

type Relaxation = Callable[[Floats, Floats], Floats]
"""Values near B^-1 or E^-1 times an assembled residual, given the squared norms that may stay."""


@dataclass(frozen=True)
class _Field:
    """P x + z for each region: the values of z, and of the sum."""

    z: Floats
    values: Floats


@dataclass(frozen=True)
class KrylovSequences:
    """One sequence on each region. Loads and fields are the regions' values. All is collective."""

    galerkin: GalerkinSpace
    mass_factor: float
    regions: AssembledRegions
    solver: RegionSolver
    relax: Relaxation
    solve_coarse: Callable[[Floats], Floats]

    def moments(
        self,
        loads: Floats,
        lifts: Floats | None,
        states: Floats | None,
        length: int,
        progress: Callable[[int, int], None],
    ) -> list[Floats]:
        """w_1 has the boundary values of its lift; w_2 follows from its change from its state."""
        regions, forms = self.regions, self.galerkin.forms
        progress(0, length)
        if states is not None:
            loads = loads + self.mass_factor * regions.times(forms.mass, states)
        first = self._first_moment(loads, lifts, states)
        moments = [first.z if lifts is None else first.z - lifts]
        answer = first.values if states is None else first.values - states
        del first
        earlier: list[Floats] = []
        for moment in range(1, length):
            progress(moment, length)
            loads = regions.times(forms.mass, answer)
            for before in earlier:
                answer -= regions.spread(regions.dots(before, loads)) * before
            loads = regions.times(forms.mass, answer) if earlier else loads
            scale = np.sqrt(_quotient(np.ones(regions.count), regions.dots(answer, loads)))
            answer *= regions.spread(scale)
            loads *= regions.spread(scale)
            earlier = [*earlier, answer] if moment + 1 < length else []

            answer = self._field(self._tested(loads)).values
            energies = regions.dots(answer, regions.times(forms.stiffness, answer))
            moments.append(np.zeros(regions.size))
            for accuracy in (ACCURACY, _FIRST_MOMENT)[: 1 + (moment <= _TWO_PASSES)]:
                residual = regions.assemble(loads - self.solver.energy_times(answer))
                z = self._relaxed(residual, energies, accuracy)
                moments[-1] += z
                if moment + 1 < length:
                    answer += self._completed(z).values
        progress(length, length)
        return moments

    def _first_moment(self, loads: Floats, lifts: Floats | None, states: Floats | None) -> _Field:
        """By conjugate gradients over passes.

        Two passes mostly do. A well in a channel needs more: nearly all of its load goes back into
        the well, and it is the small rest that flows through the rock.
        """
        regions, times = self.regions, self.solver.energy_times
        answer = self._field(self._tested(loads if lifts is None else loads - times(lifts)), lifts)
        answer = answer if lifts is None else _Field(lifts.copy(), answer.values)
        residual = loads - times(answer.values)
        last: tuple[_Field, Floats] | None = None
        for done in range(_MOST_PASSES):
            energy = self.galerkin.forms.energy
            energies = regions.dots(answer.values, regions.times(energy, answer.values))
            if done and states is not None:  # the answer can be far larger than its change in time
                change = answer.values - states
                energies = np.minimum(energies, regions.dots(change, times(change)))
            left = regions.assemble(residual)
            if done >= 2:
                unfinished = self.solver.squared_norms(left) > ACCURACY**2 * np.abs(energies)
                if not unfinished.any():
                    break
                left *= regions.spread_assembled(unfinished)
            turn = self._completed(
                self._relaxed(left, energies, _FIRST_MOMENT if done else ACCURACY)
            )
            if last is not None:
                overlap = _quotient(regions.dots(turn.z, last[1]), regions.dots(last[0].z, last[1]))
                self._add(turn, -overlap, last[0])
            # The image and the residual vanish on the basis, so z alone gives the products.
            image = times(turn.values)
            step = _quotient(regions.dots(turn.z, residual), regions.dots(turn.z, image))
            self._add(answer, step, turn)
            last = turn, image
            residual -= regions.spread(step) * image
        return answer

    def _relaxed(self, residual: Floats, energies: Floats, accuracy: float) -> Floats:
        norms = self.solver.squared_norms(residual)
        allowed = accuracy**2 * (np.abs(energies) + norms)
        return self.relax(residual, np.maximum(allowed, ACCURACY**2 * norms))

    def _completed(self, z: Floats) -> _Field:
        """z, plus the combination of the basis that lowers its energy most."""
        return self._field(-self._tested(self.solver.energy_times(z)), z)

    def _field(self, coarse_loads: Floats, z: Floats | None = None) -> _Field:
        x = self.solve_coarse(coarse_loads)
        z = np.zeros(self.regions.size) if z is None else z
        values = self.regions.functions(z.copy())
        self.galerkin.basis.add_to_each(values, x)
        return _Field(z, values.values)

    def _tested(self, loads: Floats) -> Floats:
        return self.regions.tested(self.galerkin.basis, loads)

    def _add(self, field: _Field, factors: Floats, other: _Field) -> None:
        spread = self.regions.spread(factors)
        for name, array in vars(field).items():
            array += spread * getattr(other, name)


def _quotient(products: Floats, energies: Floats) -> Floats:
    return np.divide(products, energies, where=energies > 0, out=np.zeros(len(products)))
