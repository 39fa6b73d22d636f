"""The two unknowns of the model, both measured from a datum pressure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.flow.model import FlowModel, Hydrostatic, LinearPressure
from cem_dolfinx.flow.physics.hydrostatics import pressure_below
from cem_dolfinx.flow.physics.network import cell_centres


@dataclass(frozen=True)
class Potential:
    """The excess p - datum, and the potential u = (rho / rho(datum) - 1) / c.

    The model is linear in u, and u tends to the excess as c goes to 0. The datum is the mean
    initial pressure, so that a small change is not lost beside a large pressure.
    """

    datum: float
    compressibility: float
    reference_share: float  # reference density over the density at the datum

    @classmethod
    def of(cls, linear: FlowModel, reference_density: float) -> "Potential":
        """For a model that is linear in the density, and rates at the given density."""
        datum, fluid = datum_pressure(linear), linear.fluid
        share = np.exp(fluid.compressibility * (fluid.reference_pressure - datum))
        share *= reference_density / fluid.reference_density
        return cls(datum, fluid.compressibility, float(share))

    def from_excess(self, excess: Floats) -> Floats:
        c = self.compressibility
        return np.expm1(c * excess) / c if c else excess

    def to_excess(self, potential: Floats) -> Floats:
        c = self.compressibility
        return np.log1p(c * potential) / c if c else potential

    def depleted(self, potential: Floats) -> bool:
        return bool(np.any(self.compressibility * potential <= -1))


def datum_pressure(model: FlowModel) -> float:
    """The initial pressure at the `datum_depth`, if that is hydrostatic, or else its mean."""
    start = model.initial_pressure
    if isinstance(start, Hydrostatic):
        head = model.gravity * (datum_depth(model) - start.depth)
        return float(pressure_below(model.fluid, start.pressure, head))
    if isinstance(start, np.ndarray):
        return float(start[np.broadcast_to(model.rock.active, start.shape).astype(bool)].mean())
    return (start.lower + start.upper) / 2 if isinstance(start, LinearPressure) else start


def datum_depth(model: FlowModel) -> float:
    """With gravity, the mean depth of the active cells."""
    if not model.gravity:
        return 0.0
    active = np.broadcast_to(model.rock.active, model.grid.cells).astype(bool)
    return float(cell_centres(model.grid)[..., 2][active].mean())


def density_and_gain(excess: Any, compressibility: Any) -> tuple[Any, Any]:
    """rho / rho(datum), and that less 1, in UFL."""
    x = compressibility * excess
    is_small, series = _near_zero(x)
    return ufl.exp(x), ufl.conditional(is_small, x * series, ufl.exp(x) - 1)


def density_and_potential(excess: Any, compressibility: Any) -> tuple[Any, Any]:
    """rho / rho(datum) and u in UFL."""
    x = compressibility * excess
    is_small, series = _near_zero(x)
    quotient = (ufl.exp(x) - 1) / ufl.conditional(is_small, 1, x)
    return ufl.exp(x), excess * ufl.conditional(is_small, series, quotient)


def _near_zero(x: Any) -> tuple[Any, Any]:
    """UFL has no expm1. So: whether x is small, and the series of expm1(x) / x for that case."""
    return ufl.lt(abs(x), 1e-3), 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120))))


def initial_excess(model: FlowModel, nodes: tuple[Indices, ...]) -> Floats:
    """The initial pressure less the datum, at the grid nodes with these indices."""
    start = model.initial_pressure
    if not isinstance(start, LinearPressure):
        return np.zeros(np.broadcast_shapes(*(index.shape for index in nodes)))
    x = model.grid.nodes[start.axis]
    along = np.broadcast_arrays(*nodes)[start.axis]
    excess: Floats = (x[along] / x[-1] - 0.5) * (start.upper - start.lower)
    return excess
