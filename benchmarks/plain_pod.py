"""The rival for changing rock: plain POD of fine runs, with no multiscale basis.

    python benchmarks/plain_pod.py [--count 60] [--runs 3 10 30]

The form is `random_rock` of `reduced_forms.py`. POD keeps every mode that matters, and assembles on
the whole mesh, so it has no error of hyper-reduction. Both answer the same unseen members. The
errors are those of the outputs, over each one's largest value.
"""

import argparse
import warnings

from mpi4py import MPI  # noqa: F401  (DOLFINx needs its library loaded first)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from reduced_forms import DIRECT, DX, STEPS, drawn, random_rock, square
from running import header, row

from cem_dolfinx import CemWarning, MultiscaleSpace, ReducedModel, TransientProblem


def march(s, scenario, solve, functionals):
    """The fields and the outputs of each step."""
    s.a.value, s.k.x.array[:], s.u.x.array[:] = scenario[s.a], scenario[s.k], 0.0
    fields, outputs = [], []
    for s.dt.value in STEPS:
        s.old.x.array[:] = s.u.x.array
        solve()
        fields.append(s.u.x.array.copy())
        outputs.append([fem.assemble_scalar(form) for form in functionals])
    return np.array(fields), np.array(outputs)


def galerkin(s, F, modes):
    """Newton's method in the span of the columns."""
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, s.u))

    def solve():
        for _ in range(30):
            matrix = modes.T @ (fem.assemble_matrix(jacobian).to_scipy() @ modes)
            update = np.linalg.solve(matrix, modes.T @ fem.assemble_vector(residual).array)
            s.u.x.array[:] -= modes @ update
            if np.linalg.norm(update) < 1e-5 * np.linalg.norm(s.u.x.array):
                return
        raise RuntimeError("Newton's method failed in the POD basis")

    return solve


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=60, help="members to learn from, and to test")
    parser.add_argument("--runs", type=int, nargs="+", default=[3, 10, 30], help="for plain POD")
    options, s = parser.parse_args(), square()
    F, outputs, draws = random_rock(s)
    seen, unseen = (drawn(draws, options.count, seed) for seed in (0, 1))

    space = MultiscaleSpace(s.energy, bcs=s.bcs, blocks=(4, 4), mass=s.w * s.v * DX, time_scale=0.1)
    problem = TransientProblem(F, s.u, space, steps=STEPS, previous=s.old, dt=s.dt, outputs=outputs)
    model = ReducedModel(problem)
    with warnings.catch_warnings(action="ignore", category=CemWarning):
        model.run(seen)
        ours = np.stack(list(model.run(unseen).outputs.values()), axis=-1)

    functionals = [fem.form(form) for form in outputs.values()]
    fine = NonlinearProblem(F, s.u, bcs=s.bcs, petsc_options_prefix="f_", petsc_options=DIRECT)
    exact = np.array([march(s, member, fine.solve, functionals)[1] for member in unseen])
    snapshots = [march(s, m, fine.solve, functionals)[0] for m in seen[: max(options.runs)]]

    def errors(found):
        each = (np.abs(found - exact).max(axis=1) / np.abs(exact).max(axis=1)).max(axis=1)
        return float(np.median(each)), float(each.max())

    header("Method", "Whole runs", "Modes", "Median error", "Largest error")
    row("ReducedModel", model.trained, model.modes, *errors(ours))
    for runs in options.runs:
        _, values, modes = np.linalg.svd(np.vstack(snapshots[:runs]), full_matrices=False)
        modes = modes[values > 1e-5 * values[0]]
        solve = galerkin(s, F, modes.T)
        found = np.array([march(s, member, solve, functionals)[1] for member in unseen])
        row("Plain POD", runs, len(modes), *errors(found))


if __name__ == "__main__":
    main()
