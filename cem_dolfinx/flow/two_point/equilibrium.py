"""The unknown of the two-point scheme under gravity."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.model import FlowModel, Fluid, Hydrostatic, LinearPressure
from cem_dolfinx.flow.physics.hydrostatics import density_at, pressure_below
from cem_dolfinx.flow.physics.network import cell_centres
from cem_dolfinx.flow.physics.potential import datum_depth, datum_pressure


@dataclass(frozen=True)
class Equilibrium:
    """The fluid at rest with the pressure `datum` at `depth`, and datum + s(z) elsewhere:

    p = datum + s(z) + r(z) u,    r = its density at z over that at `depth`.

    A constant u is then again at rest: exactly for an ideal gas, and otherwise to first order. So
    the multiscale space, which holds the constants, holds the equilibria.
    """

    fluid: Fluid
    gravity: float
    datum: float
    depth: float

    @classmethod
    def of(cls, model: FlowModel) -> "Equilibrium":
        return cls(model.fluid, model.gravity, datum_pressure(model), datum_depth(model))

    @property
    def weight(self) -> float:
        """The rise of the pressure with depth, at the datum."""
        return self.gravity * float(density_at(self.fluid, self.datum))

    def profile(self, depths: Floats) -> tuple[Floats, Floats]:
        """s and r."""
        static = self.carried(0 * depths, depths - self.depth)
        densities = (density_at(self.fluid, self.datum + excess) for excess in (static, 0.0))
        return static, np.divide(*densities)

    def carried(self, excess: Floats, drop: Floats) -> Floats:
        """The pressure less the datum, `drop` further down in a column at rest.

        Where the density would not be positive, the column weighs nothing.
        """
        if not (self.gravity and excess.size):
            return excess
        with np.errstate(all="ignore"):
            below = pressure_below(self.fluid, self.datum + excess, self.gravity * drop)
        return np.where(np.isfinite(below), below - self.datum, excess)


class Column:
    """Columns of fluid at rest, each with its pressure given at one depth and u at another."""

    def __init__(self, equilibrium: Equilibrium, pressure_at: Floats, unknown_at: Floats) -> None:
        self._equilibrium, self._drop = equilibrium, unknown_at - pressure_at
        self._static, self._stretch = equilibrium.profile(unknown_at)

    def to_unknown(self, excess: Floats) -> Floats:
        if not self._equilibrium.gravity:
            return excess
        return (self._equilibrium.carried(excess, self._drop) - self._static) / self._stretch

    def to_excess(self, unknown: Floats) -> Floats:
        if not self._equilibrium.gravity:
            return unknown
        return self._equilibrium.carried(self._static + self._stretch * unknown, -self._drop)

    def excess_slopes(self, unknown: Floats) -> Floats:
        """The derivative of `to_excess`. Along a column at rest, dp / density is the same."""
        fluid, datum = self._equilibrium.fluid, self._equilibrium.datum
        here = density_at(fluid, datum + self._static + self._stretch * unknown)
        return np.asarray(self._stretch * density_at(fluid, datum + self.to_excess(unknown)) / here)


def initial_unknown(model: FlowModel, equilibrium: Equilibrium) -> Floats:
    """u in every cell."""
    start, centres = model.initial_pressure, cell_centres(model.grid)
    if isinstance(start, Hydrostatic):
        return np.zeros(model.grid.cells)
    if isinstance(start, LinearPressure):
        nodes = model.grid.nodes[start.axis]
        along = ((nodes[1:] + nodes[:-1]) / 2 / nodes[-1])[np.indices(model.grid.cells)[start.axis]]
        start = start.lower + along * (start.upper - start.lower)
    static, stretch = equilibrium.profile(centres[..., 2])
    return np.asarray((start - equilibrium.datum - static) / stretch)
