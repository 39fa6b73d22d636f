"""How the fluid and the rock respond to pressure, beside their state at the datum."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.model import FlowModel, Fluid, Hydrostatic
from cem_dolfinx.flow.physics.groups import has_limit
from cem_dolfinx.flow.physics.hydrostatics import density_at
from cem_dolfinx.flow.physics.potential import datum_depth, datum_pressure, density_and_gain

_LEAST_KEPT = 0.01
_MOST_ROWS_OUT = 1000.0  # in lengths of the table's last interval


def nonlinear_law(model: FlowModel) -> str | None:
    """The case key that keeps the flow in the rock from being linear in the density, if any."""
    rock, active = model.rock, np.asarray(model.rock.active, dtype=bool)
    present = {
        "fluid.table": model.fluid.table is not None,
        "rock.permeability_modulus": np.any((np.asarray(rock.permeability_modulus) != 0) & active),
        "rock.compressibility": np.any((np.asarray(rock.compressibility) != 0) & active),
        "gravity": model.gravity != 0,
    }
    return next((key for key, is_present in present.items() if is_present), None)


def nonlinear_key(model: FlowModel) -> str | None:
    """The same for the whole model, with its wells."""
    controls = [control for well in model.wells for control in well.controls]
    present = {
        "wells.pressure_limit": any(c.pressure_limit is not None for c in controls),
        "wells.rate_limit": any(
            c.rate_limit is not None or (c.role and c.rate is None) for c in controls
        ),
        "a shut well or cell": any(c.shut or c.index_factors for c in controls),
        "wells.uptime": any(c.uptime != 1 for c in controls),
        "wells.crossflow": any(not c.crossflow for c in controls),
        "a least rate": any(c.shut_in and c.shut_in.least_rate for c in controls),
        "a reservoir rate": any(c.reservoir_rate_limit is not None for c in controls),
        "tubing or a D factor": any(c.head_pressure_limit or c.non_darcy for c in controls),
        "groups": any(has_limit(c) or c.uptime != 1 for g in model.groups for c in g.controls),
        "wells.storage": any(well.storage for well in model.wells),
        "an aquifer or an open face": bool(model.outside),
    }
    return nonlinear_law(model) or next((key for key, found in present.items() if found), None)


def at_datum(model: FlowModel) -> FlowModel:
    """The linear model that agrees with this one at the datum. The basis is built on it."""
    if nonlinear_key(model) is None:
        return model
    fluid, rock, datum = model.fluid, model.rock, datum_pressure(model)
    shift = datum - fluid.reference_pressure
    if fluid.table is None:
        density = fluid.reference_density * np.exp(fluid.compressibility * shift)
    else:
        fluid = Fluid.from_table(law_table(fluid), fluid.reference_density, datum)
        density = float(density_at(model.fluid, datum))
    active = np.broadcast_to(rock.active, model.grid.cells).astype(bool)
    pores = float(np.broadcast_to(rock.compressibility, active.shape)[active].mean())
    opening = np.exp(np.multiply(rock.permeability_modulus, shift))
    scaled: dict[str, Any] = {
        name: values * opening
        for name in ("permeability", "permeability_y", "permeability_z")
        if (values := getattr(rock, name)) is not None
    }
    porosity = rock.porosity * np.exp(np.multiply(rock.compressibility, shift))
    at_rest = isinstance(model.initial_pressure, Hydrostatic)
    return replace(
        model,
        initial_pressure=Hydrostatic(datum_depth(model), datum)
        if at_rest
        else model.initial_pressure,
        fluid=Fluid(fluid.viscosity, fluid.compressibility + pores, density, datum),
        rock=replace(
            rock, porosity=porosity, permeability_modulus=0.0, compressibility=0.0, **scaled
        ),
    )


def law_table(fluid: Fluid) -> list[tuple[float, ...]]:
    """The fluid's table. If it `extrapolates`, with one more row at each end: as far out as both
    the density and the density over the viscosity keep a small part of their values there."""
    assert fluid.table is not None
    if not fluid.extrapolates:
        return list(fluid.table)

    def further(end: tuple[float, ...], inner: tuple[float, ...]) -> tuple[float, ...]:
        start, before = (np.array([p, rho, rho / mu]) for p, rho, mu in (end, inner))
        step = start - before
        falling = np.flatnonzero(step[1:] < 0) + 1
        reach = ((1 - _LEAST_KEPT) * start[falling] / -step[falling]).min(initial=_MOST_ROWS_OUT)
        pressure, density, mobility = start + reach * step
        return pressure, density, density / mobility

    return [further(*fluid.table[:2]), *fluid.table, further(*fluid.table[:-3:-1])]


class FluidLaw:
    """The density, and the density over the viscosity, as multiples of those at the datum.

    In a table both are linear between the rows. Outside it the density goes on along the nearest
    slope, so that storage stays, and the other is held, so that it stays positive.
    """

    def __init__(self, fluid: Fluid, datum: float, mesh: Any) -> None:
        self.table = None if fluid.table is None else np.array(fluid.table)
        self._rate = fluid.compressibility
        self._compressibility = fem.Constant(mesh, float(fluid.compressibility))
        self.rows: Floats = np.zeros(0)  # the table's pressures, less the datum
        if self.table is None:
            return
        pressures, densities, viscosities = np.transpose(law_table(fluid))
        self.rows = pressures - datum
        mobilities = densities / viscosities
        self._mobilities = mobilities / np.interp(datum, pressures, mobilities)
        steps = np.diff(pressures)
        density = np.diff(densities) / steps / density_at(fluid, datum)
        slopes = np.pad(density, 1, mode="edge"), np.pad(np.diff(self._mobilities) / steps, 1)
        # Each row bends the line away from the datum, so that a small change is not rounded away.
        side = np.where(self.rows > 0, 1.0, -1.0)
        here = int(np.sum(side < 0))
        # Between two rows, each is its value at the datum, as that piece gives it, plus a slope.
        at_rows = densities / density_at(fluid, datum) - 1, self._mobilities
        anchors = np.maximum(np.arange(len(pressures) + 1) - 1, 0)
        offsets = [
            v[anchors] - s * self.rows[anchors] for v, s in zip(at_rows, slopes, strict=True)
        ]
        offsets[0][here], offsets[1][here] = 0.0, 1.0
        self._pieces = offsets[0], slopes[0], offsets[1], slopes[1]
        self._kinks = fem.Constant(mesh, np.array([side, side * self.rows]))
        self._slopes = fem.Constant(mesh, np.array([[*np.diff(s), s[here]] for s in slopes]))

    def in_ufl(self, excess: Any) -> tuple[Any, Any]:
        """The density less 1, and the density over the viscosity."""
        if self.table is None:
            return density_and_gain(excess, self._compressibility)[::-1]
        rows = range(len(self.rows))
        ramps = [ufl.max_value(self._kinks[0, n] * excess - self._kinks[1, n], 0) for n in rows]
        gain, mobility = (
            sum(self._slopes[law, n] * term for n, term in enumerate([*ramps, excess]))
            for law in (0, 1)
        )
        return gain, 1 + mobility

    def mobility(self, excess: Floats) -> Floats:
        """The density over the viscosity."""
        if self.table is None:
            return np.exp(self._rate * excess)
        return np.asarray(np.interp(excess, self.rows, self._mobilities))

    def gain_and_mobility(self, excess: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The two of `in_ufl`, each followed by its slope."""
        if self.table is None:
            gain = np.expm1(self._rate * excess)
            slope = self._rate * (1 + gain)
            return gain, slope, 1 + gain, slope
        piece = self.rows.searchsorted(excess)
        gain, gain_slope, mobility, slope = (values.take(piece) for values in self._pieces)
        return gain + gain_slope * excess, gain_slope, mobility + slope * excess, slope
