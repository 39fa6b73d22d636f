"""The fluid's and the pores' properties, looked up once for each cell."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.physics.laws import FluidLaw


class CellLaws:
    """Functions of the unknown u at the dofs, ghosts too. Nothing here communicates.

    A cell's pressure less the datum is `static + stretch * u`. Gains are counted from the fluid at
    rest, where they are exactly zero, so that not even rounding drives a flow there.
    """

    def __init__(
        self, law: FluidLaw, static: Floats, stretch: Floats, pore_compressibility: Floats
    ) -> None:
        self._law, self._static, self._stretch = law, static, stretch
        self._rates = pore_compressibility if pore_compressibility.any() else None
        self._gain_at_rest = law.gain_and_mobility(static)[0]
        self._mass_at_rest = self._mass(static, self._gain_at_rest, 0.0)[0]

    def masses(self, unknown: Floats) -> Floats:
        """Each cell's gain of mass, over its mass at the datum."""
        excess = self._static + self._stretch * unknown
        return (
            self._mass(excess, self._law.gain_and_mobility(excess)[0], 0.0)[0] - self._mass_at_rest
        )

    def tangents(self, unknown: Floats, count: int = 3) -> Floats:
        """[dof, property, (a, b)]: the first few of the mass, the density's gain and the mobility,
        each as a + b u."""
        excess = self._static + self._stretch * unknown
        gain, gain_slope, mobility, mobility_slope = self._law.gain_and_mobility(excess)
        mass, mass_slope = self._mass(excess, gain, gain_slope)
        pairs = [
            (mass - self._mass_at_rest, mass_slope),
            (gain - self._gain_at_rest, gain_slope),
            (mobility, mobility_slope),
        ]
        found = np.empty((len(unknown), count, 2))
        for n, (value, slope) in enumerate(pairs[:count]):
            slope = slope * self._stretch
            found[:, n, 0], found[:, n, 1] = value - slope * unknown, slope
        return found

    def function(
        self, space: fem.FunctionSpace, count: int
    ) -> tuple[fem.Function, Callable[[Floats], Floats]]:
        """A Function for so many `tangents`, and what gives its array."""
        vectors = fem.functionspace(space.mesh, ("Lagrange", 1, (2 * count,)))
        order = np.empty(len(self._static), dtype=int)
        order[vectors.dofmap.list] = space.dofmap.list
        chosen = slice(None) if np.array_equal(order, np.arange(len(order))) else order
        return fem.Function(vectors), lambda unknown: self.tangents(unknown, count)[chosen]

    def _mass(self, excess: Floats, gain: Floats, slope: Floats | float) -> tuple[Floats, Floats]:
        if self._rates is None:
            return gain, np.asarray(slope)
        pores = np.expm1(self._rates * excess)
        return gain + pores * (1 + gain), (1 + pores) * (slope + self._rates * (1 + gain))
