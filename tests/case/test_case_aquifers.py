"""A deck's aquifers, open boundaries and sources, against exact solutions."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy.linalg import expm

from cem_dolfinx.case import load_case
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow import Factors, MultiscaleSettings, Reservoir
from cem_dolfinx.flow.physics.aquifers import endless_influence

pytestmark = pytest.mark.filterwarnings("ignore:.*(too long|OPM Flow differs)")

BAR, DAY, MILLIDARCY = 1e5, 86400.0, 9.869233e-16
STORAGE = 8 * 4 * 100 * 100 * 10 * 0.2 * 1e-5  # m^3/bar
DECK = """RUNSPEC
DIMENS
 8 4 1 /
WATER
GRID
DX
 32*100 /
DY
 32*100 /
DZ
 32*10 /
TOPS
 32*1995 /
PERMX
 32*{k} /
PERMY
 32*{k} /
PERMZ
 32*{k} /
PORO
 32*0.2 /
BCCON
 1 1 1 4* X- /
 2 8 8 4* X /
/
PROPS
PVTW
 200 1 1e-5 1 0 /
DENSITY
 800 1000 1 /
AQUTAB
 0 0.5 1 2.5 /
SOLUTION
EQUIL
 2000 200 /
{solution}
SUMMARY
BPR
 1 1 1 /
 8 4 1 /
/
SCHEDULE
{schedule}
END
"""
WELL = "WELSPECS\n P G 6 2 /\n/\nCOMPDAT\n P 2* 1 1 OPEN 2* 0.2 /\n/\n"
WELL += "WCONPROD\n P OPEN WRAT 1* 20 /\n/\n"
WEST = "AQUANCON\n 1 1 1 1 4 1 1 I- /\n/\n"
FETKOVICH = "AQUFETP\n 1 1990 204 2e5 1e-4 3 /\n/\n" + WEST
CARTER_TRACY = "AQUCT\n 1 2000 1* 5 0.2 1e-4 400 10 90 1 {} /\n/\n" + WEST
EAST = "BCPROP\n 2 DIRICHLET WATER 1* 203 /\n/\n"


@pytest.fixture
def read(tmp_path):
    def model_of(solution="", schedule=WELL + "TSTEP\n 4*2 /", k=1e5, change=("", "")):
        path = tmp_path / f"A{MPI.COMM_WORLD.rank}.DATA"
        path.write_text(DECK.format(k=k, solution=solution, schedule=schedule).replace(*change))
        return load_case(path, ["time.tolerance=0.001"]).model

    return model_of


def rises(reports, probe="BPR:1,1,1"):
    return np.array([report.probe_pressures[probe] / BAR - 200 for report in reports])


def test_a_fetkovich_aquifer_and_the_rock_are_two_tanks(read):
    run = Reservoir(read(FETKOVICH)).fine_run()
    reports = run.finish()
    rates = np.array([[-3, 3, -20], [3, -3, 0], [0, 0, 0]]) / [[STORAGE], [20], [1]]
    exact = [(expm(rates * day) @ [0, 4.981, 1])[0] for day in (2, 4, 6, 8)]
    np.testing.assert_allclose(rises(reports), exact, rtol=5e-3)
    assert run.summary()["mass_balance"] < 1e-6
    assert list(reports[-1].well_rates) == list(reports[-1].well_modes) == ["P"]


def test_the_endless_aquifer_has_the_published_influence():
    found = endless_influence(np.array([0.01, 1, 10, 1000]))
    np.testing.assert_allclose(found, [0.108, 0.802, 1.651, 3.860], atol=1e-3)


@pytest.mark.parametrize("table", [1, 2])
def test_a_constant_rate_gives_the_influence_function(read, table):
    change = "32*0.2 /", "32*1e-5 /"  # so that the aquifer gives it all
    reports = Reservoir(read(CARTER_TRACY.format(table), change=change)).fine_run().finish()
    times = np.array([2, 4, 6, 8]) * DAY * 5 * MILLIDARCY / (1e-3 * 0.2 * 1e-9 * 400**2)
    drops = endless_influence(times) if table == 1 else 0.5 + 2 * times
    scale = 20 / DAY * 1e-3 / (np.pi / 2 * 5 * MILLIDARCY * 10) / BAR
    np.testing.assert_allclose(rises(reports), -scale * drops, rtol=3e-3)


def test_a_flux_leaves_through_a_held_face_by_darcys_law(read):
    schedule = f"BCPROP\n 1 RATE WATER -5 /\n/\n{EAST}TSTEP\n 50 /\n"
    schedule += "BCPROP\n 2 FREE WATER /\n/\nTSTEP\n 50 /\n" + EAST.replace("203", "199")
    run = Reservoir(read(schedule=schedule + "TSTEP\n 50 /", k=100)).fine_run()
    drop = 5e-3 / DAY * 1e-3 / (100 * MILLIDARCY) * 750 / BAR
    np.testing.assert_allclose(rises(run.finish()), drop + np.array([3, 0, -1]), rtol=2e-3)
    assert run.summary()["mass_balance"] < 1e-6


def test_a_source_holds_until_its_cell_gets_another(read):
    source = "SOURCE\n {} 2 1 WATER {} /\n/\nTSTEP\n 1 /\n"
    schedule = "".join(source.format(*each) for each in ((2, 3000), (5, 1000), (2, -4000)))
    reports = Reservoir(read(schedule=schedule, k=1e6)).fine_run().finish()
    np.testing.assert_allclose(rises(reports), np.cumsum([3, 4, -3]) / STORAGE, rtol=2e-3)


@pytest.fixture
def mixed(read):
    model = read(CARTER_TRACY.format(1), f"{WELL}TSTEP\n 2*2 /\n{EAST}TSTEP\n 2*2 /", k=30)
    return replace(model, time_tolerance=None)


def test_the_multiscale_run_its_scenarios_and_a_restored_run_agree(mixed):
    reservoir = Reservoir(mixed)
    fine, first, second = (reservoir.fine_run() for _ in range(3))
    expected = fine.finish()
    first.advance()
    second.restore(first.state())
    np.testing.assert_allclose(rises(second.finish()), rises(expected[1:]), rtol=1e-6)
    run = reservoir.multiscale_run(MultiscaleSettings(coarse_cells=(2, 2, 1)))
    np.testing.assert_allclose(rises(run.finish()), rises(expected), rtol=0.01)
    found = run.scenarios(well_rates=np.full((1, 4, 1), -20 / DAY)).well_pressures
    assert list(found) == ["P"]
    np.testing.assert_allclose(found["P"][0], [r.well_pressures["P"] for r in expected], atol=5e3)


def test_the_gradient_is_that_of_differences(mixed):
    run = Reservoir(mixed).fine_run()
    run.finish()
    gradient = run.gradient(well_pressures={"P": 1.0})
    way = np.random.default_rng(0).normal(size=mixed.grid.cells)
    reruns = (run.rerun(factors=Factors(permeability=np.exp(h * way))) for h in (1e-3, -1e-3))
    up, down = (sum(r.well_pressures["P"] for r in each.finish()) for each in reruns)
    assert np.sum(gradient.permeability * way) == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("WATER\nGRID", "WATER\nGAS\nGRID", "AQUFETP: an aquifer under gas is two-phase flow"),
        ("AQUANCON\n 1", "AQUANCON\n 2", "defines aquifer 2"),
        ("1e-4 3 /", "1e-4 /", "item 6 is missing"),
        ("I- /", "Q /", "expected a face"),
        ("AQUFETP", "AQUFLUX", "not supported.*AQUFLUX"),
        ("TSTEP", "BCPROP\n 3 FREE /\n/\nTSTEP", "no BCCON defines boundary 3"),
        ("TSTEP", "BCPROP\n 1 THERMAL /\n/\nTSTEP", "THERMAL is not supported"),
        ("TSTEP", "SOURCE\n 1 1 1 GAS 1 /\n/\nTSTEP", "GAS is not supported"),
    ],
)
def test_what_cannot_be_run_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(FETKOVICH, change=(old, new))
