"""The error estimate on many forms and fields, against plain DOLFINx with a direct solver.

    python benchmarks/user_forms.py             # the default call on every problem
    python benchmarks/user_forms.py tolerance   # tolerances of 1e-2 and 1e-3 on five of them

A default call is right if its error is below 0.05, or it warns or raises; and it must not warn
where the error is below 0.01. The exit status is 1 if any is not right.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import div, exp, grad, inner, sym

from cem_dolfinx import CemWarning, InputError, MultiscaleProblem, MultiscaleSpace, SolverError

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT |= {"snes_rtol": 1e-10, "snes_max_it": 100, "mat_mumps_icntl_14": 200}


def channels(contrast: float, turned: bool = False) -> Callable:
    def value(x):
        along, across = (x[1], x[0]) if turned else (x[0], x[1])
        inside = (np.abs((across + 0.04) % 0.22 - 0.11) < 0.02) & (np.abs(along - 0.48) < 0.39)
        return np.where(inside, contrast, 1.0)

    return value


def lognormal(deviation: float, seed: int = 3) -> Callable:
    random = np.random.default_rng(seed)
    waves, phases = random.normal(0, 22, (128, 3)), random.uniform(0, 2 * np.pi, (128, 1))
    return lambda x: np.exp(deviation / 8 * np.cos(waves @ x + phases).sum(axis=0))


def inclusions(contrast: float) -> Callable:
    return lambda x: np.where(np.sin(31 * x[0] + 2 * x[1]) * np.sin(27 * x[1]) > 0.6, contrast, 1)


class Square:
    """The unit square with one function space, and the pieces that forms are made of."""

    def __init__(self, cells: int, kind: str) -> None:
        self.mesh = domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
        linear, quadratic = (basix.ufl.element("Lagrange", "triangle", n) for n in (1, 2))
        element = {
            "scalar": linear,
            "quadratic": quadratic,
            "vector": basix.ufl.blocked_element(linear, (2,)),
            "pair": basix.ufl.mixed_element([linear, linear]),
        }[kind]
        self.V = V = fem.functionspace(domain, element)
        self.kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.v, self.w, self.x = (
            ufl.TestFunction(V),
            ufl.TrialFunction(V),
            ufl.SpatialCoordinate(domain),
        )
        self.dx, self.step = ufl.dx(degree=3), fem.Constant(domain, 0.0)
        self.number = fem.Constant(domain, 1.0)  # so that like forms are compiled once
        self.spot = exp(-((self.x[0] - 0.35) ** 2 + (self.x[1] - 0.55) ** 2) / 0.004)
        domain.topology.create_connectivity(1, 2)
        edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
        self.walls = [fem.dirichletbc(fem.Function(V), edge)]

    def flux(self, u, factor=1):
        return self.kappa * factor * inner(grad(u), grad(self.v)) * self.dx

    def elastic(self, u):
        return (
            self.kappa
            * (2 * inner(sym(grad(u)), sym(grad(self.v))) + self.number * div(u) * div(self.v))
            * self.dx
        )


@dataclass(frozen=True)
class Problem:
    residual: Callable  # of the square, u, and the two states before it
    rock: Callable
    number: float = 1.0
    kind: str = "scalar"
    energy: Callable = Square.flux
    closed: bool = False
    steps: int = 1
    start: Callable | None = None
    rock_after_build: Callable | None = None
    time_scale: float | None = None
    options: dict = field(default_factory=dict)


def diffusion(s, u, *_):
    return s.flux(u) - (1 + 50 * s.spot) * s.v * s.dx


def p_laplacian(s, u, *_):
    return s.flux(u, (0.05 + inner(grad(u), grad(u))) ** ((s.number - 2) / 2)) - 3 * s.v * s.dx


def convection(s, u, *_):
    return s.flux(u) + (s.number * u.dx(0) - 1) * s.v * s.dx


def helmholtz(s, u, *_):
    return s.flux(u) - (s.number**2 * u + s.spot) * s.v * s.dx


def richards(s, u, *_):
    """Steady infiltration with Gardner's law."""
    conductivity = s.kappa * exp(s.number * (u - 1))
    return (conductivity * inner(grad(u + s.x[1]), grad(s.v)) - 2 * s.spot * s.v) * s.dx


def elasticity(s, u, *_):
    return s.elastic(u) + (1 + 20 * s.spot) * s.v[1] * s.dx


def heat(s, u, old, _):
    return ((u - old) / s.number - s.spot * ufl.cos(s.step / 3)) * s.v * s.dx + s.flux(u)


def front(s, u, old, _):
    return (5 * (u - old) - u * (1 - u)) * s.v * s.dx + s.flux(u, s.number)


def waves(s, u, old, older):
    phase = (16 * (s.step * s.number - 0.2)) ** 2
    pulse = s.spot * (1 - 2 * phase) * exp(-phase)
    inertia = (u - 2 * old + older) / s.number**2
    return (inertia - pulse) * s.v * s.dx + s.flux((u + 2 * old + older) / 4)


def two_species(s, u, *_):
    exchange = s.number * (u[0] - u[1]) * (s.v[0] - 0.5 * s.v[1])
    return s.flux(u) + (exchange + u[0] * u[1] * s.v[1] - 50 * s.spot * s.v[0]) * s.dx


def seed(x):
    return 0.5 + 0.5 * np.tanh((0.12 - x[0]) / 0.03)


PROBLEMS = {
    "diffusion": Problem(diffusion, channels(1e4)),
    "diffusion, contrast 1e8": Problem(diffusion, channels(1e8), options={"layers": 1}),
    "diffusion, barriers": Problem(diffusion, channels(1e-6)),
    "diffusion, lognormal": Problem(diffusion, lognormal(3)),
    "diffusion, one mode": Problem(diffusion, inclusions(1e6), options={"modes": 1}),
    "diffusion, quadratic": Problem(diffusion, inclusions(1e4), kind="quadratic"),
    "channels moved": Problem(diffusion, channels(1e4), rock_after_build=channels(1e4, True)),
    "energy without the rock": Problem(
        diffusion, channels(1e5), energy=lambda s, u: inner(grad(u), grad(s.v)) * s.dx
    ),
    "anisotropy left out": Problem(
        lambda s, u, *_: diffusion(s, u) + 1e3 * s.kappa * u.dx(1) * s.v.dx(1) * s.dx, lognormal(1)
    ),
    "strong reaction": Problem(
        lambda s, u, *_: diffusion(s, u) + 1e5 * u * s.v * s.dx, channels(1e4)
    ),
    "cubic reaction": Problem(
        lambda s, u, *_: diffusion(s, u) + 1e5 * u**3 * s.v * s.dx, lognormal(2)
    ),
    "Bratu": Problem(lambda s, u, *_: s.flux(u) - 5 * exp(u) * s.v * s.dx, inclusions(10)),
    "Bratu, beyond the fold": Problem(
        lambda s, u, *_: s.flux(u) - 50 * exp(u) * s.v * s.dx, inclusions(10)
    ),
    "p-Laplacian": Problem(p_laplacian, channels(1e3), 3.0),
    "p-Laplacian, p = 1.5": Problem(p_laplacian, lognormal(1.5), 1.5),
    "convection": Problem(convection, lognormal(1), 120.0),
    "convection in channels": Problem(convection, channels(1e4), 100.0),
    "convection, unresolved": Problem(convection, lognormal(1.5), 2e3),
    "Helmholtz, k = 10": Problem(helmholtz, lognormal(1.5), 10.0),
    "Helmholtz, k = 30": Problem(helmholtz, lognormal(1), 30.0),
    "Helmholtz, k = 70": Problem(helmholtz, inclusions(10), 70.0),
    "Richards": Problem(richards, lognormal(1.5), 3.0),
    "elasticity": Problem(elasticity, inclusions(1e4), 2.0, "vector", Square.elastic),
    "elasticity, nearly locked": Problem(elasticity, lognormal(1), 1e3, "vector", Square.elastic),
    "two species": Problem(two_species, channels(1e4), 100.0, "pair"),
    "heat, no mass in the space": Problem(heat, channels(1e4), 1e-4, steps=20),
    "heat, closed": Problem(heat, lognormal(2), 1e-2, closed=True, steps=20, time_scale=5e-2),
    "front": Problem(
        front, lognormal(1.5), 4e-4, closed=True, steps=22, start=seed, time_scale=4e-4
    ),
    "waves": Problem(waves, channels(1e4), 2e-3, steps=200),
    "waves, smooth rock": Problem(waves, lognormal(0.5), 4e-3, steps=100),
    "closed, net source": Problem(diffusion, channels(1e4), closed=True),
    "closed, balanced": Problem(
        lambda s, u, *_: s.flux(u) - (s.x[0] - 0.5) * s.v * s.dx, channels(1e4), closed=True
    ),
}
WITH_TOLERANCE = ("diffusion", "p-Laplacian", "convection", "Richards", "elasticity")


@dataclass(frozen=True)
class Result:
    error: float
    estimate: float
    said: str

    @property
    def is_right(self) -> bool:
        return self.error >= 0.01 or np.isnan(self.error) if self.said else self.error < 0.05


@cache
def square(cells: int, kind: str) -> Square:
    return Square(cells // 2 if kind == "quadratic" else cells, kind)


def compare(problem: Problem, cells: int = 60, **options) -> Result:
    """The relative energy error at the last step, its estimate, and what the solver said."""
    s = square(cells, problem.kind)
    s.kappa.interpolate(problem.rock)
    s.number.value, bcs = problem.number, [] if problem.closed else s.walls
    storage = {"mass": inner(s.w, s.v) * s.dx, "time_scale": problem.time_scale}
    built = (storage if problem.time_scale else {}) | problem.options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CemWarning)
        space = MultiscaleSpace(problem.energy(s, s.w), bcs=bcs, blocks=(cells // 8,) * 2, **built)
    if problem.rock_after_build:
        s.kappa.interpolate(problem.rock_after_build)

    def march(make):
        u, old, older = (fem.Function(s.V) for _ in range(3))
        if problem.start:
            u.interpolate(problem.start)
        solver = make(problem.residual(s, u, old, older), u)
        for s.step.value in range(1, problem.steps + 1):
            older.x.array[:], old.x.array[:] = old.x.array, u.x.array
            solver.solve()
        return u, solver

    with warnings.catch_warnings(record=True) as caught, space:
        warnings.simplefilter("always", CemWarning)
        try:
            found, solver = march(lambda F, u: MultiscaleProblem(F, u, space, **options))
        except (InputError, SolverError) as error:
            return Result(np.nan, np.nan, f"raised: {error}")
    exact, _ = march(
        lambda F, u: NonlinearProblem(
            F, u, bcs=bcs, petsc_options_prefix="r_", petsc_options=DIRECT
        )
    )
    found.x.array[:] -= exact.x.array
    norms = (fem.form(ufl.action(problem.energy(s, f), f)) for f in (found, exact))
    error, size = (s.mesh.comm.allreduce(fem.assemble_scalar(norm)) for norm in norms)
    said = [str(item.message) for item in caught if item.category is CemWarning]
    return Result(np.sqrt(error / size), solver.estimated_error, s.mesh.comm.bcast(" ".join(said)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mode", nargs="?", choices=("default", "tolerance"), default="default")
    parser.add_argument("--only", default="", help="the problems whose names begin so")
    arguments, wrong = parser.parse_args(), 0
    runs = [(name, None) for name in PROBLEMS]
    if arguments.mode == "tolerance":
        runs = [(name, tolerance) for name in WITH_TOLERANCE for tolerance in (1e-2, 1e-3)]
    for name, tolerance in (run for run in runs if run[0].startswith(arguments.only)):
        result = compare(PROBLEMS[name], tolerance=tolerance)
        is_right = result.error < tolerance if tolerance else result.is_right
        wrong += not is_right
        if MPI.COMM_WORLD.rank == 0:
            print(
                f"{name:<28}{tolerance or '':<7}error {result.error:<9.2g}estimate / error "
                f"{result.estimate / result.error:<7.2f}{'' if is_right else 'WRONG '}"
                f"{result.said[:70]}",
                flush=True,
            )
    return int(wrong > 0)


if __name__ == "__main__":
    raise SystemExit(main())
