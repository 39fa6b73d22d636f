"""Tabulated fluids, and rock that changes with pressure, against exact solutions."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.integrate

from cem_dolfinx import CemWarning, InputError
from cem_dolfinx.flow import (
    FlowModel,
    Fluid,
    Grid,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Schedule,
    Source,
    Well,
    WellControl,
)

BAR, DAY = 1e5, 86400.0
PRESSURES = BAR * np.array([20.0, 60, 110, 170, 230, 300])
DENSITIES = np.array([13.0, 41, 78, 121, 160, 193])
VISCOSITIES = 1e-5 * np.array([1.3, 1.4, 1.55, 1.85, 2.2, 2.8])
GAS = Fluid.from_table(np.transpose([PRESSURES, DENSITIES, VISCOSITIES]), 0.75, 200 * BAR)
MODULUS, PORES = 6e-3 / BAR, 1e-3 / BAR
ROCK = Rock(1e-15, 0.1, permeability_modulus=MODULUS, compressibility=PORES)


def mobility(p):
    opening = np.exp(MODULUS * (p - 200 * BAR))
    return np.interp(p, PRESSURES, DENSITIES / VISCOSITIES) * opening


def manufactured_error(cells, steps, exact_in_time):
    """p = 150 bar + 90 bar sin(pi t / 2T) cos(pi x / L) in a closed strip, driven in every cell."""
    length, end = 400.0, 20 * DAY
    nodes, times = np.linspace(0, length, cells + 1), np.linspace(0, end, steps + 1)
    inside = nodes[:-1, None] + (np.arange(200) + 0.5) / 200 * length / cells

    def pressure(x, t):
        return BAR * (150 + 90 * np.sin(np.pi * t / (2 * end)) * np.cos(np.pi * x / length))

    def mass(t):
        p = pressure(inside, t)
        density = np.interp(p, PRESSURES, DENSITIES) * 0.1 * np.exp(PORES * (p - 200 * BAR))
        return density.mean(axis=1) * length / cells

    def rates(t):
        lag = 1e-6 * end if exact_in_time else end / steps
        slope = (pressure(nodes + 1e-3, t) - pressure(nodes - 1e-3, t)) / 2e-3
        inflow = np.diff(1e-15 * mobility(pressure(nodes, t)) * slope)
        return ((mass(t) - mass(t - lag)) / lag - inflow) / 0.75

    table = np.transpose([rates(t) for t in times[1:]])
    sources = tuple(
        Source(np.s_[i : i + 1, :], Schedule(tuple(times[:-1]), tuple(row)))
        for i, row in enumerate(table)
    )
    grid = Grid.uniform((cells, 1), (length / cells, 1.0))
    model = FlowModel(grid, ROCK, GAS, 150 * BAR, (end / steps,) * steps, sources=sources)
    run = Reservoir(model).fine_run()
    run.finish()
    found = MPI.COMM_WORLD.bcast(run.pressure())[:, 0]
    assert run.summary()["mass_balance"] < 1e-6
    return np.sqrt(np.mean((found - pressure(nodes, end)) ** 2)) / (90 * BAR)


@pytest.mark.ranks(1, 2)
def test_the_fine_solver_converges_at_orders_two_and_one():
    sizes = [10, 20, 40, 80]
    in_space = [manufactured_error(cells, 2, False) for cells in sizes]
    in_time = [manufactured_error(100, steps, True) for steps in (4, 8, 16)]
    orders = [-np.polyfit(np.log(sizes[: len(e)]), np.log(e), 1)[0] for e in (in_space, in_time)]
    print(orders)
    assert orders == pytest.approx([2, 1], abs=0.15)


def field(cell, control, fluid=GAS, rock=ROCK):
    well = Well("W", cell(10, 10), 0.1, (control,))
    faces = dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), 200 * BAR)
    grid = Grid.uniform((21, 21), 10.0, thickness=5.0)
    return FlowModel(grid, rock, fluid, 200 * BAR, (1e5 * DAY,) * 2, faces, wells=(well,))


@pytest.mark.ranks(1, 2)
def test_a_well_follows_the_pseudo_pressure(cell):
    """In a steady state the integral of the mobility obeys the equation of a rigid liquid."""
    held = WellControl(pressure=50 * BAR)
    liquid = field(cell, held, Fluid(1.0, 0.0, 1.0, 0.0), Rock(1e-15, 0.1))
    per_pascal = Reservoir(liquid).fine_run().advance().well_rates["W"] / (150 * BAR)
    pressures = np.linspace(50, 200, 3001) * BAR
    exact = per_pascal * scipy.integrate.trapezoid(mobility(pressures), pressures) / 0.75
    for make in ("fine_run", "multiscale_run"):
        run = getattr(Reservoir(field(cell, held)), make)()
        last = run.finish()[-1]
        assert last.well_rates["W"] == pytest.approx(exact, rel=3e-3)
        assert -sum(last.boundary_rates.values()) == pytest.approx(last.well_rates["W"], rel=1e-4)
        by_rate = run.rerun(well_controls={"W": [WellControl(rate=last.well_rates["W"])]})
        assert by_rate.finish()[-1].well_pressures["W"] == pytest.approx(50 * BAR, rel=5e-3)


@pytest.mark.ranks(1, 2)
def test_the_multiscale_run_is_accurate_and_knows_it(model, cell, compare):
    box = model((32, 32), steps=6, fluid=GAS, initial_pressure=200 * BAR)
    permeability = box.rock.permeability / 1000
    modulus = np.where(permeability > 1e-15, 1, 5) * 2e-3 / BAR
    controls = WellControl(pressure=60 * BAR), WellControl(21 * DAY, rate=0.0)
    wells = (
        Well("P", cell(8, 9), 0.1, controls),
        Well("I", cell(25, 20), 0.1, (WellControl(rate=20 / DAY),)),
    )
    box = replace(box, rock=Rock(permeability, 0.1, permeability_modulus=modulus), wells=wells)
    for tolerance in (None, 2e-3):
        result = compare(box, MultiscaleSettings(tolerance=tolerance))
        assert result["energy"] < (tolerance or 0.02)
        assert 0.7 < result["cem"]["estimated_energy_error"] / result["energy"] < 4
        assert max(result[method]["mass_balance"] for method in ("cem", "fine")) < 1e-5


@pytest.mark.parametrize("scheme", ["elements", "two-point"])
def test_injection_far_above_the_rocks_pressure_fills_a_tank_in_one_step(cell, scheme):
    well = Well("W", cell(4, 4), 0.1, (WellControl(pressure=280 * BAR),))
    grid, rock = Grid.uniform((9, 9), 10.0, thickness=5.0), replace(ROCK, permeability=1e-12)
    tank = FlowModel(grid, rock, GAS, 30 * BAR, (3000 * DAY,), wells=(well,), scheme=scheme)
    ends = np.array([30, 280]) * BAR
    masses = 4050 * np.exp(PORES * (ends - 200 * BAR)) * np.interp(ends, PRESSURES, DENSITIES)
    for make in ("fine_run", "multiscale_run"):
        step = getattr(Reservoir(tank), make)().advance()
        assert step.substeps == 1
        assert 0.75 * 3000 * DAY * step.well_rates["W"] == pytest.approx(np.ptp(masses), rel=1e-3)


def test_a_pressure_outside_the_table_warns(cell):
    with pytest.warns(CemWarning, match="outside fluid.table"):
        Reservoir(field(cell, WellControl(pressure=350 * BAR))).fine_run().advance()


@pytest.mark.parametrize(
    "key", ["fluid.table", "rock.permeability_modulus", "rock.compressibility"]
)
def test_the_density_formulation_refuses_a_nonlinear_model(cell, key):
    rock = Rock(1e-15, 0.1, **({} if key == "fluid.table" else {key[5:]: 1e-9}))
    fluid = GAS if key == "fluid.table" else Fluid(1e-3, 1e-9, 1000.0, 200 * BAR)
    reservoir = Reservoir(field(cell, WellControl(rate=0.0), fluid, rock))
    for make in (reservoir.fine_run, reservoir.multiscale_run):
        with pytest.raises(InputError, match=f"{key} the model is not linear"):
            make(formulation="density")
