"""Whether a reduced model's indicator can be trusted: ten forms, against plain DOLFINx.

    python benchmarks/reduced_forms.py [--count 200] [--seed 0] [--only NAME ...]

Five forms have a threshold that few scenarios pass, and three take a random Function. Every
scenario is run on the fine grid too. It is "silently off" if its field or an output is wrong by
over 1.5 times the tolerance, and its indicator is below the tolerance. An output's error counts
against its largest value in that scenario, or in the median one. The exit status is 1 if any is.
"""

import argparse
import sys
import warnings
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import conditional, exp, grad, inner, max_value

from cem_dolfinx import (
    CemWarning,
    MultiscaleProblem,
    MultiscaleSpace,
    ReducedModel,
    TransientProblem,
)

CELLS, STEPS, DX, DS = 32, [0.02] * 5, ufl.dx(degree=2), ufl.ds(degree=2)
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}


def square(shape=()):
    """A unit square with channels, held at zero on the left, and three Constants."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS)
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where((x[1] % 0.25 < 0.03) & (abs(x[0] - 0.5) < 0.4), 1e3, 1.0))
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    s = SimpleNamespace(k=k, u=fem.Function(V), old=fem.Function(V), v=ufl.TestFunction(V))
    s.x, s.w = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V)
    s.dt, s.a, s.b, s.c = (fem.Constant(domain, 1.0) for _ in range(4))
    s.bcs = [fem.dirichletbc(np.zeros(shape), left, V)]
    s.energy = k * inner(grad(s.w), grad(s.v)) * DX
    s.storage = inner(s.u - s.old, s.v) / s.dt * DX
    s.flux = k * inner(grad(s.u), grad(s.v))
    return s


def spot(s, x, y, radius=0.035):
    return conditional((s.x[0] - x) ** 2 + (s.x[1] - y) ** 2 < radius**2, 1.0, 0.0)


def lognormal(function, length):
    """Draws the function times exp of a Gaussian field of spread 1."""
    points, base = function.function_space.tabulate_dof_coordinates(), function.x.array.copy()

    def draw(random):
        waves = random.normal(0, np.sqrt(2) / length, (3, 64))
        phases = points @ waves + random.uniform(0, 2 * np.pi, 64)
        return base * np.exp(np.sqrt(2 / 64) * np.cos(phases).sum(axis=1))

    return draw


# Each form gives its residual, its outputs, and the range or the draw of what its scenarios set.
def conduction(s):
    F = s.storage + (exp(s.b * s.u) * s.flux - s.a * s.v) * DX + s.c * s.u**3 * s.v * DS
    return F, {"mean": s.u * DX, "radiated": s.u**3 * DS}, {s.a: (2, 10), s.b: (0, 1), s.c: (0, 5)}


def drain(s):
    sink = 1e4 * spot(s, 0.6, 0.4) * max_value(s.u - s.c, 0)
    F = s.storage + ((1 + s.b * s.u**2) * s.flux + (sink - s.a) * s.v) * DX
    return F, {"drained": sink * DX}, {s.a: (5, 15), s.b: (0, 1), s.c: (0.4, 3)}


def ignition(s):
    fire = 300 * spot(s, 0.85, 0.65) * ufl.tanh(2 * max_value(s.u - s.c, 0))
    F = s.storage + ((1 + s.b * s.u**2) * s.flux - (fire + s.a) * s.v) * DX
    return F, {"mean": s.u * DX}, {s.a: (5, 15), s.b: (0, 1), s.c: (0.5, 3)}


def valve(s):
    leak = 300 * spot(s, 1.0, 0.4, 0.05) * max_value(s.u - s.c, 0)
    F = s.storage + ((1 + s.b * s.u**2) * s.flux - s.a * s.v) * DX + leak * s.v * DS
    return F, {"mean": s.u * DX}, {s.a: (5, 15), s.b: (0, 1), s.c: (0.5, 3)}


def advection(s):
    wind = ufl.as_vector([s.b, s.c])
    source = s.a * exp(-((s.x[0] - 0.5) ** 2 + (s.x[1] - 0.4) ** 2) / 0.01)
    F = s.storage + (s.flux + (inner(wind, grad(s.u)) + s.u**2 - source) * s.v) * DX
    return F, {"mean": s.u * DX}, {s.a: (50, 200), s.b: (-10, 10), s.c: (-10, 10)}


def power_law(s):
    mobility = (1 + inner(grad(s.u), grad(s.u))) ** s.b
    F = (mobility * s.flux - (s.a + s.c * s.x[1]) * s.v) * DX
    return F, {"edge": s.u * DS}, {s.a: (1, 5), s.b: (0, 0.5), s.c: (0, 5)}


def contact(s):
    strain, test = (ufl.sym(grad(f)) for f in (s.u, s.v))
    push = 2e3 * spot(s, 0.9, 0.1) * max_value(s.u[0] - s.c, 0)
    F = s.k * (2 * inner(strain, test) + ufl.tr(strain) * ufl.tr(test)) * DX
    F += ((push - s.a) * s.v[0] - s.b * s.v[1]) * DX
    return F, {"stretch": s.u[0] * DX}, {s.a: (1, 3), s.b: (-0.1, 0.1), s.c: (0.05, 1)}


def random_rock(s):
    F = s.storage + ((1 + s.u**2) * s.flux - s.a * s.v) * DX
    return F, {"mean": s.u * DX, "edge": s.u**2 * DS}, {s.a: (5, 15), s.k: lognormal(s.k, 0.5)}


def random_rock_with_drain(s):
    sink = 1e4 * spot(s, 0.6, 0.4) * max_value(s.u - s.c, 0)
    F = (s.flux + (sink - s.a) * s.v) * DX
    return F, {"mean": s.u * DX}, {s.a: (1, 3), s.c: (0.2, 5), s.k: lognormal(s.k, 0.7)}


def random_source(s):
    source = fem.Function(s.k.function_space)
    source.x.array[:] = 5.0
    F = s.storage + (exp(s.b * s.u) * s.flux - source * s.v) * DX
    return F, {}, {s.b: (0, 1), source: lognormal(source, 0.4)}


FORMS = [conduction, drain, ignition, valve, advection, power_law, contact]
FORMS += [random_rock, random_rock_with_drain, random_source]


def drawn(draws, count, seed):
    random = np.random.default_rng(seed)
    return [
        {key: how(random) if callable(how) else random.uniform(*how) for key, how in draws.items()}
        for _ in range(count)
    ]


def true_errors(s, F, outputs, scenarios, results, steps):
    """For each scenario, that of its field in energy, and the largest of its outputs'."""
    fine = NonlinearProblem(F, s.u, bcs=s.bcs, petsc_options_prefix="f_", petsc_options=DIRECT)
    matrix = fem.assemble_matrix(fem.form(s.energy)).to_scipy()
    functionals = [fem.form(form) for form in outputs.values()]
    squares = np.zeros((len(scenarios), 2))
    exact = np.zeros((len(outputs), len(scenarios), len(steps)))
    for number, scenario in enumerate(scenarios):
        fields = [results.field(number, step).x.array for step in range(len(steps))]
        kept = {f: f.x.array.copy() for f in scenario if isinstance(f, fem.Function)}
        for key, value in scenario.items():
            (key.x.array if key in kept else key.value)[...] = value
        s.u.x.array[:] = 0.0
        for step, s.dt.value in enumerate(steps):
            s.old.x.array[:] = s.u.x.array
            fine.solve()
            squares[number] += [x @ matrix @ x for x in (fields[step] - s.u.x.array, s.u.x.array)]
            exact[:, number, step] = [fem.assemble_scalar(form) for form in functionals]
        for function, values in kept.items():
            function.x.array[:] = values
    ours, sizes = np.reshape(list(results.outputs.values()), exact.shape), np.abs(exact).max(axis=2)
    sizes = np.maximum(sizes, np.median(sizes, axis=1, keepdims=True))
    misses = np.abs(ours - exact).max(axis=2) / np.where(sizes > 0, sizes, 1.0)
    return np.sqrt(squares[:, 0] / squares[:, 1]), misses.max(axis=0, initial=0.0)


def trial(form, count, seed, tolerance):
    """Print a row for one form, and return how many of its scenarios are silently off."""
    s = square((2,) if form is contact else ())
    F, outputs, draws = form(s)
    options = {"bcs": s.bcs, "blocks": (4, 4)}
    if is_transient := s.old in F.coefficients():
        space = MultiscaleSpace(s.energy, mass=inner(s.w, s.v) * DX, time_scale=0.1, **options)
        problem = TransientProblem(F, s.u, space, steps=STEPS, previous=s.old, dt=s.dt)
    else:
        problem = MultiscaleProblem(F, s.u, MultiscaleSpace(s.energy, **options))
    scenarios = drawn(draws, count, seed)
    model = ReducedModel(problem, tolerance=tolerance, outputs=outputs)
    with warnings.catch_warnings(action="ignore", category=CemWarning):
        results = model.run(scenarios)
        errors = true_errors(s, F, outputs, scenarios, results, STEPS if is_transient else [1.0])
    passed = results.indicators <= tolerance
    off = int(np.sum(passed & ~(np.maximum(*errors) <= 1.5 * tolerance)))
    field, output = (each[passed].max(initial=0.0) for each in errors)
    cells = form.__name__, results.reduced.sum(), np.sum(~passed), f"{field:.4f}", f"{output:.4f}"
    print("|", " | ".join(map(str, (*cells, off))), "|", flush=True)
    return off


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200, help="scenarios of each form")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tolerance", type=float, default=0.03)
    parser.add_argument("--only", nargs="+", choices=[form.__name__ for form in FORMS])
    options = parser.parse_args()
    print("| Form | Reduced | Flagged | Largest error: field | Outputs | Silently off |")
    chosen = [form for form in FORMS if form.__name__ in (options.only or [form.__name__])]
    off = [trial(form, options.count, options.seed, options.tolerance) for form in chosen]
    sys.exit(any(off))


if __name__ == "__main__":
    main()
