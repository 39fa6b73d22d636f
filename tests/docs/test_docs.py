"""The code in the README and the docs runs, and what they name exists."""

import inspect
import json
import re
import shlex
from pathlib import Path

import pytest

import cem_dolfinx
import cem_dolfinx.case
import cem_dolfinx.flow
import cem_dolfinx.inverse
from cem_dolfinx.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

README_CHECK = """
from dolfinx.fem.petsc import NonlinearProblem
multiscale = u.copy()
direct = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="fine_", petsc_options=direct).solve()
error, size = (
    domain.comm.allreduce(fem.assemble_scalar(fem.form(kappa * inner(grad(f), grad(f)) * dx)))
    for f in (multiscale - u, u)
)
assert 0 < error < 0.02**2 * size
assert 20 * space.dimension < V.dofmap.index_map.size_global
"""
TUTORIAL_CHECK = """
assert 0 < error < 0.02
assert errors[0] > 2 * errors[1] > 4 * errors[2] > 0

# The heater's power, from its sensor, in DOLFINx's own solver: by a fixed point in each step.
power, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
heater, sensor = (
    200 / np.pi * ufl.exp(-200 * ((x[0] - 0.9) ** 2 + (x[1] - y) ** 2)) for y in (0.3, 0.5)
)
plain = NonlinearProblem(
    residual(fine, fine_old) - power * heater * v * dx,
    fine,
    bcs=bcs,
    petsc_options_prefix="plain_",
    petsc_options=direct | {"snes_rtol": 1e-6, "snes_atol": 1e-6},
)
fine.x.array[:], sensed = 0, fem.form(sensor * fine * dx)
for each in heated[:2]:
    fine_old.x.array[:] = fine.x.array
    for _ in range(5):
        plain.solve()
        reading = domain.comm.allreduce(fem.assemble_scalar(sensed))
        power.value = 5 * (1 - reading)
    assert abs(each.parts[-1][1][1] / reading - 1) < 0.01

assert results.reduced.sum() > 15 and results.outputs["total"].shape == (30, 10)
assert linear.solver.getIterationNumber() < 30
assert linear.b.copy().norm() * 1e-6 > (linear.A @ exact.x.petsc_vec - linear.b).norm()
"""
FLOW_CHECK = """
fine = reservoir.fine_run(formulation="density")
for ours, theirs in ((reports, fine), (falloff, fine.rerun(well_controls={"I": shut_in}))):
    rise = [each[-1].well_pressures["I"] - 200 * BAR for each in (ours, theirs.finish())]
    assert abs(rise[0] / rise[1] - 1) < 0.01
assert spread.shape == (1000, 12) and spread[:, -1].std() > BAR
"""
RECIPES_CHECK = """
from dolfinx.fem.petsc import LinearProblem
direct = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
stiff = shear + true * G * div(w) * div(v) * dx(degree=1)
exact = LinearProblem(
    stiff, -v[1] * dx, bcs=bcs, petsc_options_prefix="fine_", petsc_options=direct
).solve()
error, size = (
    domain.comm.allreduce(fem.assemble_scalar(fem.form(shear(f, f)))) for f in (u - exact, exact)
)
assert 0 < error < 0.001**2 * size
"""
FORM_GRADIENT_CHECK = """
owned = kappa.function_space.dofmap.index_map.size_local
slope = domain.comm.allreduce(by_kappa[:owned] @ kappa.x.array[:owned])
kappa.x.array[:] *= 1.01
NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="fine_", petsc_options=direct).solve()
changed = domain.comm.allreduce(fem.assemble_scalar(fem.form(u**2 * dx)))
assert abs((changed - unchanged) / (0.01 * slope) - 1) < 0.05
"""
FLOW_GRADIENT_CHECK = """
import numpy as np
ends = []
for factor in (0.8 * np.exp(-0.01), 0.8 * np.exp(0.01)):
    other = run.rerun(factors=flow.Factors(permeability=factor))
    ends.append([other.advance() for _ in range(3)][-1].well_pressures[well])
assert abs((ends[1] - ends[0]) / (0.02 * found.permeability.sum()) - 1) < 0.02
"""


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def code_of(page):
    return "\n".join(blocks_of(page))


def program(name):
    of_flow, of_a_form = blocks_of("docs/gradients.md")
    unchanged = "unchanged = domain.comm.allreduce(fem.assemble_scalar(fem.form(u**2 * dx)))\n"
    return {
        "readme": code_of("README.md") + README_CHECK + unchanged + of_a_form + FORM_GRADIENT_CHECK,
        "tutorial": code_of("docs/tutorial.md") + TUTORIAL_CHECK,
        "flow": code_of("docs/flow.md") + FLOW_CHECK,
        "recipes": code_of("docs/recipes.md") + RECIPES_CHECK,
        "gradients": of_flow + FLOW_GRADIENT_CHECK,
    }[name]


@pytest.mark.parametrize("name", ["readme", "tutorial", "flow", "recipes", "gradients"])
def test_the_code_runs_on_two_ranks(on_ranks, tmp_path, name):
    cem_dolfinx.case.write_example("storage", tmp_path)
    (tmp_path / "page.py").write_text(program(name))
    on_ranks(2, "page.py", cwd=tmp_path)


def test_the_commands_of_the_first_study_run(unrendered, tmp_path, monkeypatch):
    """With fewer members and undivided steps, for speed."""
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/first-study.md").read_text()
    for line in re.findall(r"^    cem-dolfinx (.*)", page, re.MULTILINE):
        fewer = " --set members=5 --set time.tolerance=off" if "study.toml" in line else ""
        assert main(shlex.split(line + fewer)) == 0
    for name in re.findall(r"`(?:results/)?([\w/-]+\.(?:png|csv|pvd|DATA))`", page):
        assert list(tmp_path.rglob(name)), name
    matched = json.loads((tmp_path / "results/STUDY-match/summary.json").read_text())
    assert matched["prior_misfit"] > 100
    assert matched["misfit"] < 1.5


def test_the_readme_example_is_short():
    assert 0 < len(code_of("README.md").splitlines()) <= 30


def test_the_reference_has_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    for module in (cem_dolfinx, cem_dolfinx.flow, cem_dolfinx.case):
        assert set(module.__all__) - words == set()
    studies = set(re.findall(r"\w+", (ROOT / "docs/studies.md").read_text()))
    assert set(cem_dolfinx.inverse.__all__) - studies == set()
    for name in ("MultiscaleSpace", "MultiscaleProblem", "TransientProblem", "ReducedModel"):
        kind = getattr(cem_dolfinx, name)
        members = {name for name in vars(kind) if not name.startswith("_")}
        assert (members | set(inspect.signature(kind).parameters)) - words == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_files_that_the_architecture_names_exist():
    names = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text())
    assert len(names) > 30
    assert [
        n for n in names if not (ROOT / n).exists() and not (ROOT / "cem_dolfinx" / n).exists()
    ] == []
