from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage

from cem_dolfinx import CemWarning
from cem_dolfinx.case import load_case
from cem_dolfinx.flow import (
    Grid,
    LinearPressure,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Source,
    Well,
    WellControl,
)

DAY, MILLIDARCY = 86400.0, 9.869233e-16
DROP = {
    "initial_pressure": LinearPressure(0, 2.16e7, 2e7),
    "boundary": {"xmin": 2.16e7, "xmax": 2e7},
}


@pytest.mark.parametrize(("name", "bound"), [("spe10_layer1", 0.01), ("spe10_layer36", 0.02)])
def test_spe10_layers(shared, compare, name, bound):
    case = load_case(shared / "cases" / f"{name}.toml")
    result = compare(case.model, case.multiscale)
    assert result["energy"] < bound
    assert max(result["cem"]["newton_iterations"]) <= 4
    assert 0.7 < result["cem"]["estimated_energy_error"] / result["energy"] < 4


def test_spe10_with_its_porosity(shared, compare):
    model = load_case(shared / "cases" / "spe10_layer1.toml").model
    porosity = np.load(shared / "data" / "spe10_layer1_porosity.npy")
    result = compare(
        replace(model, rock=Rock(model.rock.permeability, porosity)), MultiscaleSettings()
    )
    assert result["energy"] < 0.02


@pytest.mark.parametrize("contrast", [1e2, 1e5, 1e8])
@pytest.mark.parametrize("driven", ["sources", "drop"])
def test_defaults_hold_at_any_contrast(model, cell, compare, contrast, driven):
    sources = Source(cell(0, 0), 1 / DAY), Source(cell(30, 25), -1 / DAY)
    forcing = DROP if driven == "drop" else {"sources": sources}
    result = compare(model((48, 48), contrast, steps=20, **forcing), MultiscaleSettings())
    assert result["energy"] < 0.02
    assert result["cem"]["mass_balance"] < 1e-5
    assert 0.7 < result["cem"]["estimated_energy_error"] / result["energy"] < 4


def test_formulations_agree(model, cell, final_pressure):
    wells = (
        Well("I", cell(1, 1, None), 0.1, (WellControl(rate=50 / DAY),)),
        Well("P", cell(10, 9, None), 0.1, (WellControl(pressure=2.1e7),)),
    )
    reservoir = Reservoir(model((12, 12, 8), wells=wells))
    for make in (reservoir.fine_run, reservoir.multiscale_run):
        newton, linear = (
            final_pressure(make(formulation=f)) - 2.16e7 for f in ("pressure", "density")
        )
        assert np.linalg.norm(newton - linear) < 1e-3 * np.linalg.norm(newton)


def test_correctors_beat_the_paper_preset(model, cell, compare):
    box = model((32, 32), sources=(Source(cell(5, 5), 1 / DAY),))
    errors = [
        compare(box, MultiscaleSettings(preset=p, modes=4, layers=3)) for p in ("paper", "default")
    ]
    assert errors[0]["cem"]["dofs"] == 4 * 64
    assert 0.1 < errors[0]["energy"] < 1
    assert errors[1]["energy"] < 0.01


@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore::cem_dolfinx.CemWarning")
@pytest.mark.parametrize(
    ("formulation", "start"), [("pressure", LinearPressure(0, 2.16e7, 2e7)), ("density", 2.05e7)]
)
def test_the_paper_preset_lifts_the_boundary_values_on_its_patches(
    model, compare, formulation, start
):
    box = model((32, 32), initial_pressure=start, boundary={"xmin": 2.16e7, "xmax": 2e7})
    settings = MultiscaleSettings(preset="paper", layers=5)
    patches = compare(box, settings, formulation)
    linear = compare(box, replace(settings, lifting="linear"), formulation)
    assert patches["energy"] < min(0.1, 0.1 * linear["energy"])
    assert patches["cem"]["mass_balance"] < 1e-5
    assert linear["cem"]["dofs"] == 4 * 64 >= patches["cem"]["dofs"] - 2


def test_a_lifting_outside_the_preset_is_not_passed_over_silently(model):
    with pytest.warns(CemWarning, match="multiscale.lifting has no effect"):
        Reservoir(model()).multiscale_run(MultiscaleSettings(lifting="linear"))


@pytest.mark.filterwarnings("error::cem_dolfinx.CemWarning")
def test_too_few_modes_are_named_only_if_the_error_is_large(model, cell, compare):
    stripes = np.where(np.indices((24, 24))[0] % 3 == 1, 1e-8, 1e-14)
    box = model(rock=Rock(stripes, 0.2), sources=(Source(cell(4, 5), 1 / DAY),))
    few = MultiscaleSettings(coarse_cells=(2, 2), modes=2)
    enriched = compare(box, replace(few, tolerance=0.02))
    assert enriched["cem"]["smallest_dropped_eigenvalue"] < 1e-3
    assert enriched["energy"] < 0.02
    with pytest.warns(CemWarning, match='energy error.* more channels than modes.*"auto"'):
        assert compare(box, few)["energy"] > 0.1
    reservoir = Reservoir(box)
    space = reservoir.multiscale_run(MultiscaleSettings(coarse_cells=(2, 2))).space
    assert all(np.sum(values < 1e-3) == 4 for values in space.eigenvalues)
    assert space.smallest_dropped_eigenvalue > 2


def test_default_blocks_follow_the_cells(model):
    from cem_dolfinx.flow import resolved_settings

    flat = model(grid=Grid.uniform((60, 60, 60), (20, 20, 1)), rock=Rock(1e-13, 0.2))
    across, _, down = resolved_settings(flat, MultiscaleSettings()).coarse_cells
    assert down < across / 2


@pytest.mark.parametrize("contrast", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("layers", [1, None])
@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_wells_in_channels_are_accurate(model, cell, compare, contrast, layers, formulation):
    """The last steps are nearly steady, so Newton has little but rounding to work on."""
    box = model((48, 48), contrast, seed=2, step_sizes=(700 * DAY,) * 8)
    channels = np.argwhere(box.rock.permeability == box.rock.permeability.max()).tolist()
    wells = (
        Well("I", cell(*channels[20]), 0.1, (WellControl(rate=5 / DAY),)),
        Well("P", cell(*channels[-20]), 0.1, (WellControl(rate=-3 / DAY),)),
        Well("Q", cell(*channels[150]), 0.1, (WellControl(pressure=2.1e7),)),
    )
    result = compare(replace(box, wells=wells), MultiscaleSettings(layers=layers), formulation)
    assert result["energy"] < 0.01
    for counts in (sorted(result[run]["newton_iterations"]) for run in ("cem", "fine")):
        assert counts[-2] <= 6
        assert counts[-1] <= 8  # the step that first meets rounding has to learn its size


@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_the_fine_solver_survives_an_indefinite_multigrid_cycle(model, cell, formulation):
    """On this field the first hierarchy breaks CG, and GMRES stalls with it."""
    noise = np.random.default_rng(1).normal(size=(24, 24, 24))
    smooth = scipy.ndimage.gaussian_filter(noise, (4, 0.8, 0.8))
    channels = smooth > np.quantile(smooth, 0.93)
    wells = (
        Well("I", cell(*np.argwhere(channels)[400].tolist()), 0.1, (WellControl(rate=5 / DAY),)),
        Well("P", cell(3, 3, 3), 0.1, (WellControl(pressure=2.15e7),)),
    )
    box = model(noise.shape, steps=3, rock=Rock(np.where(channels, 4e-6, 4e-14), 0.2), wells=wells)
    run = Reservoir(box).fine_run(formulation=formulation)
    run.finish()
    assert run.summary()["mass_balance"] < 1e-5


def test_a_steady_fine_solve_is_accurate_far_from_the_initial_pressure(model, cell, final_pressure):
    wells = (
        Well("I", cell(2, 3), 0.1, (WellControl(rate=1e-4 / DAY),)),
        Well("P", cell(40, 30), 0.1, (WellControl(pressure=2.15e7),)),
    )
    far, near = (
        final_pressure(Reservoir(box).fine_run(formulation="density"))
        for start in (2.16e7, 2.15e7)
        for box in [model((48, 48), 1e2, 1, 0.0, wells=wells, initial_pressure=start)]
    )
    assert np.abs(far - near).max() < 1e-4 * np.ptp(near)


def test_thin_layers_need_no_more_layers_of_blocks_than_cubes(model, cell, compare):
    permeability = 1e-13 * np.exp(2 * np.random.default_rng(0).normal(size=(20, 20, 12)))
    well = Well("I", cell(4, 6, None), 0.1, (WellControl(rate=5 / DAY),))
    box = model(
        permeability.shape,
        grid=Grid.uniform(permeability.shape, (100.0, 100.0, 0.5)),
        rock=Rock(permeability, 0.2, permeability_z=permeability / 10),
        wells=(well,),
    )
    found = compare(box, MultiscaleSettings(layers=1), "density")
    assert found["energy"] < 0.005
    assert found["cem"]["coarse_cells"][2] == 1
    assert found["cem"]["basis_functions"] <= 5 * np.prod(found["cem"]["coarse_cells"])
