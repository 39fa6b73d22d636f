"""The two-point scheme against exact solutions, and where elements go wrong."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from cem_dolfinx import flow
from cem_dolfinx.accuracy.aggregates import _aggregates
from cem_dolfinx.case import load_case
from cem_dolfinx.case.faulted import faulted_grid
from cem_dolfinx.errors import CemWarning, InputError
from cem_dolfinx.flow import FlowModel, Fluid, Grid, Reservoir, Rock, Well, WellControl
from cem_dolfinx.flow.physics.network import cell_centres, cell_network
from cem_dolfinx.solve.space import offline_of

pytestmark = pytest.mark.filterwarnings(
    "error::cem_dolfinx.errors.CemWarning", "ignore:the steps are too long"
)

WORLD = MPI.COMM_WORLD
BAR, DAY, MILLIDARCY, GRAVITY = 1e5, 86400.0, 9.869233e-16, 9.80665
WATER = Fluid(1e-3, 1e-9, 1000.0, 200 * BAR)
GAS = Fluid.from_table(
    [(20 * BAR, 13, 1.3e-5), (203 * BAR, 150, 2e-5), (300 * BAR, 190, 2.8e-5)], 0.75, 200 * BAR
)
FAULTED = """
grid.deck = "G.GRDECL"
initial = { pressure = "200 bar", depth = "2000 m" }
time = { step = "20 day", steps = 3 }
[fluid]
viscosity = "1 cP"
compressibility = "1e-4 1/bar"
reference_density = "1000 kg/m^3"
reference_pressure = "200 bar"
"""


@pytest.fixture
def faulted(tmp_path):
    """Water at rest in a dome with two faults and a pinch-out."""
    if WORLD.rank == 0:
        (tmp_path / "G.GRDECL").write_text(faulted_grid((15, 10, 5)))
        (tmp_path / "case.toml").write_text(FAULTED)
    WORLD.Barrier()
    return load_case(tmp_path / "case.toml").model


def box(cells, permeability=50.0, **fields):
    usual = {
        "grid": Grid.uniform(cells, 20.0, thickness=10.0),
        "rock": Rock(permeability * MILLIDARCY, 0.2),
        "fluid": WATER,
        "initial_pressure": 200 * BAR,
        "step_sizes": (DAY,) * 3,
        "scheme": "two-point",
    }
    return FlowModel(**(usual | fields))


def held(name, cells, bars):
    return Well(name, cells, 0.1, (WellControl(pressure=bars * BAR),))


def both_runs(model):
    reservoir = Reservoir(model)
    return reservoir.fine_run(), reservoir.multiscale_run()


def column_at_rest(model, depth, pressure):
    """Each cell's pressure, from dp/dz = density * gravity."""

    def weight(_, p):
        if model.fluid.table is None:
            return GRAVITY * 1000 * np.exp(1e-9 * (p - 200 * BAR))
        return GRAVITY * np.interp(p, *np.array(model.fluid.table).T[:2])

    depths = cell_centres(model.grid)[..., 2]
    assert depths.min() >= depth
    span = depth, depths.max()
    solved = solve_ivp(weight, span, [pressure], dense_output=True, rtol=1e-12, max_step=1.0)
    return np.where(model.rock.active, solved.sol(depths.ravel()).reshape(depths.shape), np.nan)


@pytest.mark.ranks(1, 2)
def test_equilibrium_stays_across_faults(faulted, final_pressure):
    for fluid in (WATER, GAS):
        model = replace(faulted, fluid=fluid, initial_pressure=flow.Hydrostatic(1800.0, 200 * BAR))
        exact = column_at_rest(model, 1800.0, 200 * BAR)
        for run in both_runs(model):
            assert_allclose(final_pressure(run), exact, rtol=0, atol=0.1)
            assert np.abs(WORLD.bcast(run.pressure_field()).velocities).max() < 1e-11
            assert run.summary()["time_error"] == 0
        for run in both_runs(replace(model, initial_pressure=np.nan_to_num(exact, nan=200 * BAR))):
            assert_allclose(final_pressure(run), exact, rtol=0, atol=1.0)


@pytest.mark.parametrize("fluid", [WATER, GAS], ids=["water", "gas"])
def test_a_level_pressure_settles_into_equilibrium(faulted, final_pressure, fluid):
    model = replace(faulted, fluid=fluid, initial_pressure=200 * BAR, step_sizes=(1e6 * DAY,) * 3)
    depths = np.where(model.rock.active, cell_centres(model.grid)[..., 2], np.inf)
    for run in both_runs(model):
        pressure, top = final_pressure(run), np.unravel_index(depths.argmin(), depths.shape)
        exact = column_at_rest(model, depths[top], pressure[top])
        assert np.nanmax(np.abs(pressure - exact)) < 1e-3 * (np.nanmax(exact) - pressure[top])
        assert run.summary()["mass_balance"] < 1e-5


def test_rock_in_series_between_two_faces(solver):
    random = np.random.default_rng(0)
    widths, along = random.uniform(5, 40, 12), 10 ** random.uniform(0, 4, 12)
    model = box(
        (12, 4),
        np.repeat(along[:, None], 4, axis=1),
        grid=Grid((widths, np.full(4, 20.0)), 10.0),
        fluid=replace(WATER, compressibility=0.0),
        boundary={"xmin": 210 * BAR, "xmax": 190 * BAR},
    )
    rate = 20 * BAR * 800 * MILLIDARCY / 1e-3 / np.sum(widths / along)
    rates = solver(model).finish()[-1].boundary_rates
    assert rates == pytest.approx({"xmin": rate, "xmax": -rate}, rel=1e-4)


def test_a_source_converges_at_second_order(final_pressure):
    """One step of a source that fills a slab with one end held: p - L^2 p'' = q dt / (phi c)."""
    errors = []
    for count in (10, 20, 40):
        model = box(
            (count, 1),
            grid=Grid.uniform((count, 1), 400 / count, 1.0),
            sources=(flow.Source(np.s_[:, :], 1e-4 / count / DAY),),
            boundary={"xmin": 200 * BAR},
            step_sizes=(DAY,),
        )
        x, reach = (np.arange(count) + 0.5) * 400 / count, np.sqrt(50 * MILLIDARCY * DAY / 2e-13)
        exact = 1e-4 / 400**2 / 2e-10 * (1 - np.cosh((400 - x) / reach) / np.cosh(400 / reach))
        rise = final_pressure(Reservoir(model).fine_run())[:, 0] - 200 * BAR
        errors.append(np.linalg.norm(rise - exact) / np.linalg.norm(exact))
    assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 2, atol=0.1)


def test_a_fracture_carries_its_own_flow(solver):
    model = box(
        (12, 8),
        fluid=replace(WATER, compressibility=0.0),
        boundary={"xmin": 210 * BAR, "xmax": 190 * BAR},
        fractures=(flow.Fracture((0, 3), (12, 3), 1e-3, 1e8 * MILLIDARCY),),
    )
    rate = 20 * BAR / 240 * 10 * (160 * 50 + 1e-3 * 1e8) * MILLIDARCY / 1e-3
    assert solver(model).finish()[-1].boundary_rates["xmin"] == pytest.approx(rate, rel=1e-4)


def test_a_fracture_on_a_fault_joins_the_cells_that_touch(faulted):
    fractured = replace(faulted, fractures=(flow.Fracture((5, 0, 0), (5, 10, 5), 1e-3, 1e-7),))
    flow.check_model(fractured)
    before, after = cell_network(faulted), cell_network(fractured)
    columns = np.unravel_index(after.pairs, faulted.grid.cells)[0]
    beside = np.isin(columns, (4, 5))
    assert np.array_equal(before.pairs, after.pairs)
    assert np.array_equal(
        after.transmissibilities > before.transmissibilities * (1 + 1e-9), beside.all(axis=1)
    )
    area = 2000 * 36 - 36 / 5 * (2000 - 1050)  # less the layer that pinches out
    assert np.sum(after.pore_volumes - before.pore_volumes) == pytest.approx(1e-3 * area, rel=0.02)


def test_a_diagonal_barrier_holds(cell):
    permeability = np.full((20, 20), 100.0)
    permeability[5 + np.arange(20) // 2, np.arange(20)] = 1e-6
    wells = held("I", cell(1, 10), 210), held("P", cell(18, 10), 190)
    model = box((20, 20), permeability, wells=wells, fluid=replace(WATER, compressibility=0.0))
    # 29 faces of 200 m^2 on each side of the barrier, and 10 m of it behind each.
    most = 29 * 200 / 20 * 1e-6 * MILLIDARCY / 1e-3 * 20 * BAR
    for run in both_runs(model):
        assert run.finish()[-1].well_rates["I"] == pytest.approx(most, rel=0.1)
    with pytest.warns(CemWarning, match='leak.*"two-point"'):
        leaky = Reservoir(replace(model, scheme="elements"))
    assert leaky.fine_run().finish()[-1].well_rates["I"] > 1e4 * most


def test_drawdown_raises_no_pressure(cell):
    wells = (held("P", cell(10, 10), 50),)
    model = box((21, 21), 0.01, wells=wells, boundary={"xmin": 100 * BAR})
    for run in both_runs(model):
        for _ in model.step_sizes:
            run.advance()
            assert run.pressure().max() < 200.01 * BAR
    with pytest.warns(CemWarning, match='overshot.*"two-point"'):
        Reservoir(replace(model, scheme="elements")).fine_run().finish()


def test_a_well_with_gaps_has_peacemans_index():
    cells = (5, 5, 0), (5, 5, 2), (5, 5, 4)
    run = Reservoir(box((11, 11, 5), wells=(held("P", cells, 190),))).fine_run(
        formulation="density"
    )
    rate = run.finish()[-1].well_rates["P"]
    index = 2 * np.pi * 50 * MILLIDARCY * 20 / np.log(0.14 * np.hypot(20, 20) / 0.1)
    drawdown = sum(190 * BAR - run.pressure()[cell] for cell in cells)
    assert rate == pytest.approx(index * drawdown / 1e-3 * np.exp(-1e-9 * 10 * BAR), rel=1e-3)


@pytest.mark.parametrize("scheme", ["two-point", "elements"])
def test_limits_switch_by_themselves(cell, scheme):
    controls = (
        WellControl(0.0, rate=-20 / DAY, pressure_limit=150 * BAR),
        WellControl(60 * DAY, rate=0.0, shut=True),
        WellControl(70 * DAY, pressure=220 * BAR, rate_limit=30 / DAY),
        WellControl(120 * DAY, pressure=230 * BAR, role="producer"),
    )
    well = Well("W", cell(5, 5), 0.1, controls)
    for run in both_runs(box((12, 12), wells=(well,), step_sizes=(10 * DAY,) * 13, scheme=scheme)):
        reports = run.finish()
        rates = np.array([report.well_rates["W"] for report in reports]) * DAY
        bars = np.array([report.well_pressures["W"] for report in reports]) / BAR
        assert_allclose(rates[[0, 1, 6, 7, 8, 12]], [-20, -20, 0, 30, 30, 0], atol=1e-9)
        assert_allclose(bars[[2, 3, 4, 5, 9, 10, 11]], [150] * 4 + [220] * 3)
        assert (bars[:2] > 150).all()
        assert (bars[7:9] < 220).all()
        assert (rates[2:6] > -20).all()
        assert (rates[9:12] < 30).all()
        assert run.summary()["mass_balance"] < 1e-5


@pytest.mark.ranks(1, 3)
def test_a_tolerance_and_a_saved_basis_on_faults(faulted, cell, tmp_path):
    wells = held("I", cell(1, 7, None), 230), held("P", ((12, 1, 0), (12, 1, 1), (12, 2, 1)), 180)
    reservoir = Reservoir(replace(faulted, wells=wells))
    settings = flow.MultiscaleSettings(coarse_cells=(5, 3, 1), modes=2, layers=1, tolerance=1e-3)
    for loaded in (False, True):
        cem, fine = reservoir.multiscale_run(settings, basis=tmp_path / "b"), reservoir.fine_run()
        errors = flow.ErrorNorms(reservoir)
        for _ in faulted.step_sizes:
            cem.advance()
            fine.advance()
            errors.add(cem, fine)
        summary = cem.summary()
        assert summary["basis_loaded"] == loaded
        assert summary["tolerance_met"]
        assert 0 < errors.summary()["energy"] < 1.5e-3
    links = faulted.grid.connections
    tighter = replace(faulted.grid, connections=replace(links, halves=links.halves / 2))
    with pytest.raises(InputError, match="grid"):
        Reservoir(replace(faulted, wells=wells, grid=tighter)).multiscale_run(
            settings, basis=tmp_path / "b"
        )


def test_scenarios_equal_reruns(faulted, cell):
    wells = (
        Well("I", cell(1, 7, None), 0.1, (WellControl(rate=0.01),)),
        held("P", cell(12, 1, 0), 190),
    )
    model = replace(faulted, wells=wells, gravity=0.0, initial_pressure=200 * BAR)
    reservoir = Reservoir(model)
    many = reservoir.multiscale_run(formulation="density").scenarios(
        well_rates=np.full((2, 3, 2), 0.004)
    )
    fine = reservoir.fine_run().rerun(well_controls={"I": (WellControl(rate=0.004),)}).finish()
    rises = [report.well_pressures["I"] - 200 * BAR for report in fine]
    assert_allclose(many.well_pressures["I"][1] - 200 * BAR, rises, rtol=0.01)


@pytest.mark.ranks(1, 2)
def test_every_level_of_the_estimator_holds_a_cell(model):
    run = Reservoir(model(contrast=1e6, scheme="two-point")).multiscale_run()
    forms = offline_of(run.space).galerkin.forms
    aggregates, count = _aggregates(forms.layout, forms.stiffness)
    assert set(np.concatenate(forms.layout.comm.allgather(aggregates))) == set(range(count))
