"""A run's gradient against central differences of its reports."""

from dataclasses import replace

import numpy as np
import pytest

from cem_dolfinx import InputError
from cem_dolfinx.flow import Factors, MultiscaleSettings, Reservoir, Schedule

BAR, DAY = 1e5, 86400.0
pytestmark = pytest.mark.filterwarnings("ignore:the steps are too long")


def weights_for(model):
    rng, steps = np.random.default_rng(2), len(model.step_sizes)
    rate = abs(model.wells[0].controls[0].rate)
    wells = {"well_pressures": BAR, "well_rates": rate / 10, "final_well_rates": rate / 10}
    weights = {
        k: {w.name: rng.normal(size=steps) / s for w in model.wells} for k, s in wells.items()
    }
    return weights | {"probe_pressures": {"O": rng.normal(size=steps) / BAR}}


def total(run, weights):
    reports = run.finish()
    return sum(
        each @ [getattr(report, kind)[name] for report in reports]
        for kind, named in weights.items()
        for name, each in named.items()
    )


def slope(evaluate, h=3e-3):
    return (evaluate(h) - evaluate(-h)) / (2 * h)


def assert_matches_differences(run, model, rtol):
    weights, rng = weights_for(model), np.random.default_rng(0)
    total(run, weights)
    found = run.gradient(**weights)
    for name in ("permeability", "pore_volume"):
        move = rng.normal(size=model.grid.cells)
        expected = slope(
            lambda h, n=name, m=move: total(
                run.rerun(factors=Factors(**{n: np.exp(h * m)})), weights
            )
        )
        terms = getattr(found, name) * move
        assert terms.sum() == pytest.approx(expected, abs=rtol * np.linalg.norm(terms))
    expected = slope(lambda h: total(run.rerun(factors=Factors(wells={"P": np.exp(h)})), weights))
    assert found.wells["P"] == pytest.approx(expected, abs=rtol * np.hypot(*found.wells.values()))
    for well in model.wells:
        first, *others = well.controls
        key = "pressure" if first.rate is None else "rate"
        size = getattr(first, key)

        def in_first_step(h, well=well, first=first, others=others, key=key, size=size):
            changed = replace(first, **{key: size * (1 + h)})
            controls = changed, replace(first, time=model.step_sizes[0]), *others
            return total(run.rerun(well_controls={well.name: controls}), weights)

        assert size * found.targets[well.name][0] == pytest.approx(
            slope(in_first_step), rel=rtol, abs=1e-6
        )


@pytest.mark.ranks(2)
@pytest.mark.parametrize("kind", ["gas", "elements gas"])
def test_through_limits_and_shut_ins(small_field, kind):
    model = small_field(kind)
    assert_matches_differences(Reservoir(model).fine_run(), model, 2e-4)


@pytest.mark.parametrize("kind", ["water", "elements", "no gravity"])
def test_of_a_liquid(small_field, kind):
    model = small_field(kind, limits=kind == "water")
    assert_matches_differences(Reservoir(model).fine_run(), model, 2e-4)


def test_through_sub_steps_and_wellbore_storage(small_field):
    model = small_field("gas")
    model = replace(
        model,
        wells=tuple(replace(well, storage=2e-5) for well in model.wells),
        time_tolerance=0.5,
        step_limits=Schedule((0.0,), (0.3 * DAY,)),
        step_sizes=(0.6 * DAY, 0.9 * DAY),
    )
    assert_matches_differences(Reservoir(model).fine_run(), model, 2e-4)


@pytest.mark.filterwarnings("ignore::cem_dolfinx.CemWarning")
def test_on_a_fixed_space_it_is_exact(small_field):
    model = small_field("water")
    settings = MultiscaleSettings(coarse_cells=(2, 2, 1), correctors=False)
    assert_matches_differences(Reservoir(model).multiscale_run(settings), model, 2e-4)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("kind", "formulation"), [("gas", "pressure"), ("elements", "density")])
def test_the_multiscale_gradient_is_near_the_fine_one(small_field, kind, formulation):
    model = small_field(kind, limits=formulation == "pressure")
    weights, reservoir, found = weights_for(model), Reservoir(model), []
    settings = MultiscaleSettings(coarse_cells=(2, 2, 1))
    for run in (reservoir.fine_run(), reservoir.multiscale_run(settings, formulation=formulation)):
        run.finish()
        found.append(run.gradient(**weights))
    for name in ("permeability", "pore_volume"):
        fine, coarse = (getattr(each, name) for each in found)
        assert np.abs(coarse - fine).sum() < 0.05 * np.abs(fine).sum()


def test_bad_weights_are_refused(small_field):
    run = Reservoir(small_field("water")).fine_run()
    with pytest.raises(InputError, match="finish"):
        run.gradient(well_rates={"I": 1.0})
    run.finish()
    with pytest.raises(InputError, match="has no 'X'"):
        run.gradient(well_rates={"X": np.ones(4)})
    with pytest.raises(InputError, match="each of the 4 steps"):
        run.gradient(well_pressures={"I": np.ones(3)})
    assert not run.gradient(well_pressures={"I": np.zeros(4)}).permeability.any()
