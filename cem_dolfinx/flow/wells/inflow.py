"""What flows from a well into the rock at each of its nodes, with the exact derivatives."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.flow.physics.laws import FluidLaw


@dataclass(frozen=True)
class Flows:
    """For each node."""

    rates: Floats
    by_rock: Floats  # the derivative by the node's own unknown
    by_well: Floats  # and by the well's

    def times(self, indices: Floats | Mask) -> "Flows":
        return Flows(indices * self.rates, indices * self.by_rock, indices * self.by_well)


class Inflow(Protocol):
    is_linear: bool  # in the well's unknown

    def __call__(self, rock: Floats, well: Floats) -> Flows:
        """For indices of 1, given the unknown at each node and in its well."""


class MeanMobility:
    """The integral of the mobility from the node's pressure to the well's: steady radial flow.

    The mobility bends at a table's rows, so the integral is taken in pieces between them.
    """

    is_linear = False

    def __init__(self, law: FluidLaw, moduli: Floats) -> None:
        self._law, self._moduli, rows = law, moduli, law.rows
        # A table's pieces are short, and linear but for the rock's modulus.
        points, weights = np.polynomial.legendre.leggauss(3 if len(rows) else 5)
        self._points, self._weights = (points + 1) / 2, weights / 2
        self._below, self._above = np.append(-np.inf, rows), np.append(rows, np.inf)
        distinct, self._kinds = np.unique(moduli, return_inverse=True)
        pieces = self._smooth_integral(distinct[:, None], rows[:-1], rows[1:])
        self._up_to_rows = np.pad(np.cumsum(pieces, axis=1), ((0, 0), (2, 1)), mode="constant")

    def __call__(self, rock: Floats, well: Floats) -> Flows:
        low, high = np.minimum(rock, well), np.maximum(rock, well)
        first, last = (self._law.rows.searchsorted(end) for end in (low, high))
        inner = np.minimum(self._above[first], high)
        starts = np.array([low, np.maximum(self._below[last], inner)])
        integral = self._smooth_integral(self._moduli, starts, np.array([inner, high])).sum(axis=0)
        between = self._up_to_rows[self._kinds, last] - self._up_to_rows[self._kinds, first + 1]
        integral += np.where(last > first, between, 0.0)
        at_rock, at_well = self._mobility(self._moduli, np.array([rock, well]))
        return Flows(np.sign(well - rock) * integral, -at_rock, at_well)

    def _smooth_integral(self, moduli: Floats, starts: Floats, ends: Floats) -> Floats:
        points = starts[..., None] + (ends - starts)[..., None] * self._points
        return np.asarray(
            self._mobility(moduli[..., None], points) @ self._weights * (ends - starts)
        )

    def _mobility(self, moduli: Floats, excess: Floats) -> Floats:
        return np.exp(moduli * excess) * self._law.mobility(excess)


class CellMobility:
    """The mobility of the well's cell times the drop in pressure, as in other simulators.

    The cell's pressure, less the datum, is `static + stretch * unknown`.
    """

    is_linear = True

    def __init__(self, law: FluidLaw, moduli: Floats, static: Floats, stretch: Floats) -> None:
        self._law, self._moduli, self._static, self._stretch = law, moduli, static, stretch

    def __call__(self, rock: Floats, well: Floats) -> Flows:
        stretch, excess = self._stretch, self._static + self._stretch * rock
        values, slopes = self._law.gain_and_mobility(excess)[2:]
        opening, drop = stretch * np.exp(self._moduli * excess), well - rock
        conductance, slopes = opening * values, opening * stretch * (slopes + self._moduli * values)
        return Flows(conductance * drop, slopes * drop - conductance, conductance)


class WithOutside:
    """At each node, the well's unknown counts from an offset. An aquifer's productivity does not
    follow the cell's mobility."""

    is_linear = True

    def __init__(self, inflow: CellMobility, offsets: Floats, in_aquifer: Mask) -> None:
        self._inflow, self._offsets, self._in_aquifer = inflow, offsets, in_aquifer

    def __call__(self, rock: Floats, well: Floats) -> Flows:
        well, chosen = well + self._offsets, self._in_aquifer
        flows = self._inflow(rock, well)
        return Flows(
            np.where(chosen, well - rock, flows.rates),
            np.where(chosen, -1.0, flows.by_rock),
            np.where(chosen, 1.0, flows.by_well),
        )
