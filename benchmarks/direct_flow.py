"""The flow model's discrete equations, solved directly, with none of the package's solver code.

Q1 operators are Kronecker products, with two Gauss points along each axis. Residuals are sums of
fluxes in extended precision. It takes a uniform initial pressure, and rock that is all active and
has no fractures.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cem_dolfinx import flow
from cem_dolfinx.flow.physics.wells import well_indices

LONG = np.longdouble
FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
CONVERGED = 1e-9  # the last update over the solution, both in energy and in size


class NoReference(ArithmeticError):
    """The direct solve did not converge, so it cannot judge another solver."""


@dataclass(frozen=True)
class Part:
    """A stretch of a step in which no schedule changes. Arrays are over nodes, then wells."""

    duration: float
    held: np.ndarray  # the mask of the unknowns with a given pressure
    pressures: np.ndarray  # less the initial one: of each face, then of each well
    supply: np.ndarray
    ends_step: bool


class DirectFlow:
    """The operators of one grid and rock. The unknowns are the nodes, then the wells."""

    def __init__(self, model: flow.FlowModel) -> None:
        grid, viscosity = model.grid, model.fluid.viscosity
        self.c = model.fluid.compressibility
        self.nodes = int(np.prod([n + 1 for n in grid.cells]))
        self.size = self.nodes + len(model.wells)
        depth = grid.thickness if grid.dim == 2 else 1.0
        self.volumes = depth * reduce(np.multiply.outer, grid.spacing)

        def product(factors: list) -> sp.csr_array:
            matrix = sp.csr_array(reduce(lambda a, b: sp.kron(a, b, format="csr"), factors))
            matrix.resize(matrix.shape[0], self.size)
            return matrix

        def integrated(per_cell: np.ndarray) -> np.ndarray:
            weights = per_cell * self.volumes / 2**grid.dim
            return np.kron(weights, np.ones((2,) * grid.dim)).ravel()

        values, slopes, means = zip(*map(_line_operators, grid.spacing), strict=True)
        axes = range(grid.dim)
        self.value, self.cell_mean = product(values), product(means)
        self.slopes = [product([*values[:a], slopes[a], *values[a + 1 :]]) for a in axes]
        self.mobilities = [integrated(model.rock.permeability_along(a) / viscosity) for a in axes]
        self.pores = integrated(model.rock.porosity)

        # A well is joined to the nodes of its cells, which share each cell's index evenly.
        joints, conductances = [sp.csr_array((0, self.size))], [np.zeros(0)]
        identity = sp.eye_array(self.size, format="csr")
        for n, well in enumerate(model.wells):
            indices = well_indices(model, n, np.ones(grid.cells, dtype=bool))
            shares = self._on_nodes(well.cells, indices / viscosity)
            (joined,) = shares.nonzero()
            joints.append(identity[joined] - identity[np.full(len(joined), self.nodes + n)])
            conductances.append(shares[joined])
        self.joints, self.conductances = sp.vstack(joints).tocsr(), np.concatenate(conductances)

        places = np.indices([n + 1 for n in grid.cells]).reshape(grid.dim, -1)
        holders = np.zeros((self.size, len(model.boundary) + len(model.wells)))
        for column, face in enumerate(model.boundary):
            axis, upper = divmod(FACES.index(face), 2)
            holders[: self.nodes, column] = places[axis] == upper * grid.cells[axis]
        holders[self.nodes :, len(model.boundary) :] = np.eye(len(model.wells))
        self.holders = holders / np.maximum(holders.sum(axis=1, keepdims=True), 1)
        self._linear_factors: dict[tuple, Callable] = {}

    def pressures(self, model: flow.FlowModel, formulation: str) -> list[np.ndarray]:
        """After each step, the pressure less the initial one at the nodes."""
        state, results = np.zeros(self.size, dtype=LONG), []
        for part in self.parts(model):
            linear = self.linear_step(self.potential(state), part)
            if formulation == "density":
                state = self.excess(linear)
            else:
                guess = self.excess(np.maximum(linear, -0.95 / self.c))
                guess[part.held] = (self.holders @ part.pressures)[part.held]
                state = self._newton(guess, state, part)
            if part.ends_step:
                results.append(state[: self.nodes])
        return results

    def energy(self, field: np.ndarray) -> float:
        """The integral of mobility |grad field|^2."""
        whole = np.pad(field, (0, self.size - len(field)))
        terms = zip(self.mobilities, self.slopes, strict=True)
        return float(sum(mobility @ (slope @ whole) ** 2 for mobility, slope in terms))

    def potential(self, excess: np.ndarray) -> np.ndarray:
        return np.expm1(self.c * excess) / self.c

    def excess(self, potential: np.ndarray) -> np.ndarray:
        return np.log1p(self.c * potential) / self.c

    def parts(self, model: flow.FlowModel, *, at_all_entries: bool = False) -> Iterator[Part]:
        """The steps, split wherever a schedule changes; or at its entries, changed or not."""
        start, fluid = model.initial_pressure, model.fluid
        share = np.exp(self.c * (fluid.reference_pressure - start))
        values = [*model.boundary.values(), *(source.rate for source in model.sources)]
        series = [zip(v.times, v.values, strict=True) for v in values if hasattr(v, "times")]
        series += [[(c.time, (c.rate, c.pressure)) for c in w.controls] for w in model.wells]
        changes = {
            t
            for each in series
            for (_, old), (t, new) in pairwise(each)
            if at_all_entries or old != new
        }
        for first, last in pairwise(np.cumsum([0.0, *model.step_sizes])):
            margin = 1e-9 * (last - first)
            cuts = sorted(t for t in changes if first + margin < t < last - margin)
            for a, b in pairwise([first, *cuts, last]):
                now = (a + b) / 2
                controls = [[c for c in w.controls if c.time <= now][-1] for w in model.wells]
                pressures = [_at(value, now) - start for value in model.boundary.values()]
                pressures += [0.0 if c.pressure is None else c.pressure - start for c in controls]
                held, supply = self.holders.any(axis=1), np.zeros(self.size, dtype=LONG)
                held[self.nodes :] = [c.pressure is not None for c in controls]
                supply[self.nodes :] = [c.rate or 0.0 for c in controls]
                for source in model.sources:
                    volumes = self.volumes[source.cells]
                    rates = _at(source.rate, now) * volumes / volumes.sum()
                    supply += self._on_nodes(source.cells, rates)
                yield Part(b - a, held, np.array(pressures, dtype=LONG), share * supply, b == last)

    def linear_step(self, old: np.ndarray, part: Part) -> np.ndarray:
        """The potential after a step of the density formulation."""
        at_rest = np.zeros(self.size, dtype=LONG)
        terms, key = self._jacobian(at_rest, part), (part.duration, part.held.tobytes())
        if key not in self._linear_factors:
            self._linear_factors[key] = _factorised(terms, ~part.held)
        stored = self.value.T @ (self.pores * self.c / part.duration * (self.value @ old))
        new = np.where(part.held, self.holders @ self.potential(part.pressures), old)
        for _ in range(10):
            residual = _applied(terms, new) - stored - part.supply
            update = _refined(terms, self._linear_factors[key], residual)
            new -= update
            if self._is_small(update, new):
                return new
        raise NoReference("iterative refinement did not converge")

    def _newton(self, excess: np.ndarray, old: np.ndarray, part: Part) -> np.ndarray:
        for _ in range(30):
            terms = self._jacobian(excess, part)
            residual = self._residual(excess, old, part)
            update = _refined(terms, _factorised(terms, ~part.held), residual)
            # No density changes by more than a factor of e at a time.
            excess = excess - update / max(1.0, self.c * np.abs(update).max())
            if self._is_small(update, excess, 1e3 * CONVERGED):  # what is left is of second order
                return excess
        raise NoReference("Newton's method did not converge")

    def _residual(self, excess: np.ndarray, old: np.ndarray, part: Part) -> np.ndarray:
        here = self.value @ excess
        gain = self.potential(here) - self.potential(self.value @ old)
        total = self.value.T @ (self.pores * self.c / part.duration * gain) - part.supply
        density = np.exp(self.c * here)
        for mobility, slope in zip(self.mobilities, self.slopes, strict=True):
            total += slope.T @ (mobility * density * (slope @ excess))
        return total + self.joints.T @ (self.conductances * (self.joints @ self.potential(excess)))

    def _jacobian(self, excess: np.ndarray, part: Part) -> list[tuple]:
        """Triples (A, w, B) whose A^T diag(w) B add up to the derivative of the residual."""
        density = np.exp(self.c * (self.value @ excess))
        joints = self.joints @ sp.diags_array(np.exp(self.c * excess))
        terms = [
            (self.value, self.pores * self.c / part.duration * density, self.value),
            (self.joints, self.conductances, joints),
        ]
        for mobility, slope in zip(self.mobilities, self.slopes, strict=True):
            terms.append((slope, mobility * density, slope))
            if excess.any():
                terms.append((slope, self.c * mobility * density * (slope @ excess), self.value))
        return terms

    def _is_small(self, update: np.ndarray, field: np.ndarray, ratio: float = CONVERGED) -> bool:
        if np.abs(update).max() <= 1e-17 * np.abs(field).max():
            return True
        in_size = np.abs(update).max() <= ratio * np.abs(field).max()
        return in_size and self.energy(update) <= ratio**2 * self.energy(field)

    def _on_nodes(self, cells: tuple[slice, ...], amounts: np.ndarray) -> np.ndarray:
        everywhere = np.zeros(self.volumes.shape)
        everywhere[cells] = amounts
        return self.cell_mean.T @ everywhere.ravel()


def _line_operators(widths: np.ndarray) -> tuple[sp.csr_array, ...]:
    """From nodal values on a line: values and slopes at the Gauss points, and cell means."""
    count = len(widths)
    left, right = np.eye(count, count + 1, dtype=LONG), np.eye(count, count + 1, 1, dtype=LONG)
    points = (1 + np.array([[-1], [1]]) / np.sqrt(LONG(3))) / 2
    values = np.kron(left, 1 - points) + np.kron(right, points)
    slopes = np.repeat((right - left) / widths[:, None], 2, axis=0)
    return tuple(map(sp.csr_array, (values, slopes, (left + right) / 2)))


def _at(value: float | flow.Schedule, time: float) -> float:
    if not isinstance(value, flow.Schedule):
        return value
    return value.values[np.searchsorted(value.times, time) - 1]


def _applied(terms: list[tuple], vector: np.ndarray) -> np.ndarray:
    return sum(test.T @ (weights * (trial @ vector)) for test, weights, trial in terms)


def _factorised(terms: list[tuple], free: np.ndarray) -> Callable:
    """A solver in double precision, which leaves zero in the unknowns that are not free."""
    matrix = sum(test.T @ (sp.diags_array(weights) @ trial) for test, weights, trial in terms)
    matrix = sp.csr_array(matrix, dtype=float)[free][:, free]
    scale = np.abs(matrix.diagonal()) ** -0.5
    scaled = sp.diags_array(scale) @ matrix @ sp.diags_array(scale)
    factors = splu(scaled.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

    def solve(load: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(load), dtype=LONG)
        solution[free] = scale * factors.solve((scale * load[free]).astype(float))
        return solution

    return solve


def _refined(terms: list[tuple], solve: Callable, load: np.ndarray) -> np.ndarray:
    """Iterative refinement, with corrections combined as in GCR.

    Plain refinement diverges once the condition number passes 1e16, which flat cells and
    contrast reach together.
    """
    solution, error = np.zeros(len(load), dtype=LONG), solve(load)
    target, earlier = 1e-16 * (error @ error), []
    while error @ error > target and len(earlier) < 60:
        direction, image = error, solve(_applied(terms, error))
        for other_direction, other_image in earlier:
            overlap = image @ other_image
            direction, image = direction - overlap * other_direction, image - overlap * other_image
        length = np.sqrt(image @ image)
        earlier.append((direction / length, image / length))
        amount = error @ image / length**2
        solution, error = solution + amount * direction, error - amount * image
    return solution
