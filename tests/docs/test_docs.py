"""The code in the README and the docs runs, and what they name exists."""

import inspect
import re
from pathlib import Path

import pytest

import cem_dolfinx
import cem_dolfinx.case
import cem_dolfinx.flow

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


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


@pytest.mark.parametrize(
    ("page", "check"),
    [
        ("README.md", README_CHECK),
        ("docs/tutorial.md", TUTORIAL_CHECK),
        ("docs/flow.md", FLOW_CHECK),
    ],
    ids=["readme", "tutorial", "flow"],
)
def test_the_code_runs_on_two_ranks(on_ranks, tmp_path, page, check):
    (tmp_path / "page.py").write_text(code_of(page) + check)
    on_ranks(2, "page.py", cwd=tmp_path)


def test_the_readme_example_is_short():
    assert 0 < len(code_of("README.md").splitlines()) <= 30


def test_the_reference_has_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    for module in (cem_dolfinx, cem_dolfinx.flow, cem_dolfinx.case):
        assert set(module.__all__) - words == set()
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
