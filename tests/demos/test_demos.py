"""Each demo at its quick size. The bounds are about twice what the demos give.

Most run on two ranks. Those that make dozens of small runs would only wait for each other there.
"""

import json

import numpy as np
import pytest
from matplotlib.image import imread


@pytest.fixture
def demo(on_ranks, pytestconfig, tmp_path):
    def run(name, *arguments, ranks=2):
        script = pytestconfig.rootpath / "demos" / f"{name}.py"
        on_ranks(ranks, script, "--out", tmp_path / "out", *arguments)
        assert imread(tmp_path / "out" / "figure.png")[..., :3].std() > 0.05
        return json.loads((tmp_path / "out" / "numbers.json").read_text())

    return run


@pytest.mark.parametrize(
    ("name", "fine_dofs", "l2_change", "energy"),
    [
        ("example1_sources", 25**3, 1.5e-3, 3e-3),
        ("example2_pressure_drop", 25**3, 1e-3, 3e-3),
        ("example3_fractures", 21**3, 6e-4, 1.5e-3),
        ("example4_spe10", 21 * 61 * 11, 5e-3, 8e-3),
    ],
)
def test_the_examples_of_the_paper(demo, name, fine_dofs, l2_change, energy):
    numbers = demo(name)
    assert numbers["fine_dofs"] == fine_dofs > 30 * numbers["dofs"]
    assert 0 < numbers["l2_change"] < l2_change
    assert 0 < numbers["energy"] < energy
    assert numbers["most_newton_iterations"] <= 3
    assert numbers["mass_balance"] < 1e-5


def test_example_4_on_the_real_rock(demo, shared):
    assert 0 < demo("example4_spe10", "--spe10", shared / "data/spe10_model2.npz")["energy"] < 0.02


def test_the_orders_of_the_theory(demo):
    numbers = demo("convergence", ranks=1)
    assert numbers["l2_order"] >= 1.8
    assert numbers["energy_order"] >= 0.9
    layers, modes, contrast = (
        np.array(list(numbers[study].values()))[:, 1] for study in ("Layers", "Modes", "Contrast")
    )
    assert layers[0] > 1.2 * layers[-1]
    assert (np.diff(modes) < 0).all()
    assert contrast[-1] < 1.2 * contrast[1]
    assert numbers["decay"][3] < 0.01 * numbers["decay"][0]


def test_scenarios(demo):
    numbers = demo("scenarios")
    assert numbers["scenarios"] == 1000
    assert numbers["final_spread_bar"] == pytest.approx(10.0, rel=0.02)
    assert numbers["drawdown_error"] < 1e-4


def test_gradient(demo):
    assert demo("gradient")["least_taylor_order"] > 1.9


def test_placement(demo):
    numbers = demo("placement")
    assert numbers["sites"] == 144
    assert numbers["best_over_median_gain"] > 3
    assert numbers["rate_error"] < 0.01


def test_adaptive_marking_needs_half_the_functions_of_uniform(demo):
    numbers = demo("enrichment", ranks=1)
    assert numbers["largest_adaptive_over_uniform"] <= 0.5
    for curve in (numbers["adaptive"], numbers["uniform"]):
        effectivities = np.divide(curve["estimates"], curve["errors"])
        assert ((effectivities > 0.7) & (effectivities < 4)).all()
        assert np.less(curve["errors"], numbers["tolerances"]).all()


@pytest.mark.parametrize("name", ["gravity", "elasticity"])
def test_other_equations(demo, name):
    numbers = demo(name)
    assert 0 < numbers["energy"] < 0.02
    assert 20 * numbers["dofs"] <= numbers["fine_dofs"]


@pytest.mark.parametrize("name", ["richards", "biot", "dual_continuum"])
def test_transient_equations(demo, name):
    numbers = demo(name)
    errors = [value for key, value in numbers.items() if key.endswith("energy")]
    assert 0 < min(errors) <= max(errors) < 0.015
    assert 0.7 < numbers["estimate"] / max(errors) < 3
    assert 20 * numbers["dofs"] <= numbers["fine_dofs"]


def test_gas_storage(demo):
    numbers = demo("gas_storage", "--count", "60")
    assert numbers["multiscale_runs"] < 15
    assert numbers["largest_indicator"] <= 0.03
    assert 0 < numbers["rate_error"] < 0.02


def test_a_sweep_of_a_users_form(demo):
    numbers = demo("sweep")
    assert numbers["reduced_share"] > 0.9
    assert numbers["sampled_cells"] < numbers["fine_dofs"] / 5
    assert 0 < numbers["energy"] < 0.015


def test_a_users_form_on_many_rocks(demo):
    numbers = demo("uncertain_rock")
    assert numbers["reduced_members"] >= 8
    assert 0 < numbers["output_error"] < 0.02


def test_a_mesh_from_gmsh(demo, tmp_path):
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"needs Gmsh and the system libraries that it loads: {error}")
    gmsh.initialize(interruptible=False)
    shapes = gmsh.model.occ
    box, hole = shapes.addRectangle(0, 0, 0, 2, 1), shapes.addDisk(1, 0.5, 0, 0.3, 0.2)
    ((_, section),), _ = shapes.cut([(2, box)], [(2, hole)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [section])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.016)
    gmsh.model.mesh.generate(2)
    nodes = len(gmsh.model.mesh.getNodes()[0])
    gmsh.write(str(tmp_path / "section.msh"))
    gmsh.finalize()
    numbers = demo("gravity", "--mesh", tmp_path / "section.msh")
    assert numbers["fine_dofs"] == nodes
    assert 0 < numbers["energy"] < 0.02


def test_inversion(demo):
    numbers = demo("inversion")
    assert numbers["misfit"] < 1.5
    assert numbers["error"] < 0.6 * numbers["prior_error"]
    assert 0.3 < numbers["error"] / numbers["expected_error"] < 2
