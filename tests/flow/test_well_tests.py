"""Uneven steps and graded cells, with default settings."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special

from cem_dolfinx.flow import (
    FlowModel,
    Fluid,
    Grid,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Well,
    WellControl,
)
from cem_dolfinx.time_scales import krylov_poles

DAY, MILLIDARCY = 86400.0, 9.869233e-16
WATER = Fluid(1e-3, 1e-9, 1000.0, 2e7)
FORMULATIONS = pytest.mark.parametrize("formulation", ["pressure", "density"])


def logarithmic(first, end, count):
    return tuple(np.diff([0.0, *np.geomspace(first, end, count)]))


def graded(middle, growth, count):
    side = middle * growth ** np.arange(1, count + 1)
    return np.concatenate([side[::-1], [middle], side])


@FORMULATIONS
def test_a_drawdown_test_from_a_second_to_a_day(cell, compare, formulation):
    well = Well("P", cell(30, 30), 0.1, (WellControl(rate=-100 / DAY),))
    grid, rock = Grid.uniform((61, 61), 20.0, 10.0), Rock(50 * MILLIDARCY, 0.2)
    model = FlowModel(grid, rock, WATER, 2e7, logarithmic(1.0, 1e5, 16), wells=(well,))
    assert compare(model, MultiscaleSettings(), formulation)["energy"] < 0.002


@FORMULATIONS
def test_the_oude_korendijk_pumping_test_follows_theis(cell, formulation):
    """The aquifer is AQTESOLV's fit to Kruseman and de Ridder's data."""
    conductivity, storage, thickness, rate, weight = 66.086 / DAY, 2.541e-5, 7.0, 788 / DAY, 9810.0
    widths, distances = graded(1.0, 1.3, 28), np.array([30.0, 90.0])
    model = FlowModel(
        Grid((widths, widths), thickness),
        Rock(conductivity * 1e-3 / weight, 0.25),
        Fluid(1e-3, storage / weight / 0.25, 1000.0, 3e5),
        3e5,
        logarithmic(1.0, 845 * 60.0, 120),
        wells=(Well("P", cell(28, 28), 0.1, (WellControl(rate=-rate),)),),
    )
    run = Reservoir(model).multiscale_run(formulation=formulation)
    radii = np.hypot(model.grid.nodes[0][29:] - widths.sum() / 2, 0.5)
    for _ in model.step_sizes:
        time = run.advance().time
        drawdown = np.interp(np.log(distances), np.log(radii), 3e5 - run.pressure()[29:, 29])
        theis = scipy.special.exp1(distances**2 * storage / (4 * conductivity * time))
        theis *= rate / (4 * np.pi * conductivity * thickness)
        assert drawdown / weight == pytest.approx(theis, abs=0.015)


@pytest.mark.ranks(1, 2)
def test_a_build_up_after_long_steps(model, cell, compare):
    controls = WellControl(rate=-1 / DAY), WellControl(360 * DAY, rate=0.0)
    steps = (30 * DAY,) * 12 + logarithmic(10.0, DAY, 8)
    box = model(step_sizes=steps, wells=(Well("P", cell(9, 14), 0.1, controls),))
    assert compare(box, MultiscaleSettings(), "density")["energy"] < 0.002


def test_a_partly_open_well_in_graded_layers(cell, compare):
    widths, layers = graded(1.0, 2.2, 6), 0.3 * 1.6 ** np.arange(8)
    permeability = 50 * MILLIDARCY * np.exp(np.random.default_rng(0).normal(size=(13, 13, 8)))
    well = Well("P", (*cell(6, 6), slice(0, 3)), 0.05, (WellControl(rate=-5 / DAY),))
    rock = Rock(permeability, 0.2, permeability_z=permeability / 10)
    model = FlowModel(Grid((widths, widths, layers)), rock, WATER, 2e7, logarithmic(1.0, DAY, 12))
    result = compare(replace(model, wells=(well,)), MultiscaleSettings(), "density")
    assert result["energy"] < 0.005


def test_even_steps_need_one_sequence_and_uneven_ones_leave_no_gap():
    assert krylov_poles(0.2, 1 / np.array([1.0, 0.9, 1.1, 2.0])) == [0.2]
    assert krylov_poles(0.2, [1.0, 1000.0, 0.1]) == pytest.approx([0.2, 0.02, 2, 20, 200])
    assert krylov_poles(0.0, [0.0, 0.0]) == [0.0]
