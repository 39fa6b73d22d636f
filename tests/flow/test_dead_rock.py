import numpy as np
import pytest

from cem_dolfinx import InputError
from cem_dolfinx.flow import Fracture, MultiscaleSettings, Reservoir, Rock, Source

DAY = 86400.0
RATE = 0.05 / DAY


def rise(pore_volume, days=35):
    return np.log(np.exp(0.016) + RATE * DAY * days / pore_volume) / 1e-8 - 1.6e6


@pytest.mark.parametrize("wall", ["inactive", "impermeable", "diagonal"])
def test_a_pocket_keeps_its_pressure(model, cell, solver, final_pressure, wall):
    i, j = np.indices((24, 24))
    dead = i + j == 30 if wall == "diagonal" else (i >= 12) & (i < 19)
    reached = i + j < 30 if wall == "diagonal" else i < 12
    permeability = 1e-10 * (1 + (i * j) % 7)
    rock = (
        Rock(permeability * ~dead, 0.2)
        if wall == "impermeable"
        else Rock(permeability, 0.2, active=~dead)
    )
    run = solver(model(rock=rock, sources=(Source(cell(2, 3), RATE),)))
    change = final_pressure(run) - 2.16e7
    assert change[:12, :12] == pytest.approx(rise(reached.sum() * 80), rel=1e-2)
    assert np.abs(change[20:, 20:]).max() < 1e-6 * change[0, 0]
    assert np.isnan(change).sum() == (6 * 25 if wall == "inactive" else 0)
    assert run.summary()["mass_balance"] < 1e-6


@pytest.mark.ranks(1, 3)
def test_each_region_keeps_its_own_mass(model, cell, final_pressure):
    active = np.ones((24, 24), dtype=bool)
    active[10], active[:6, :6] = False, False  # a wall through some blocks, and a dead block
    sources = Source(cell(8, 8), RATE), Source(cell(20, 3), -RATE)
    box = model(rock=Rock(1e-9, 0.2, active=active), sources=sources)
    run = Reservoir(box).multiscale_run(MultiscaleSettings(coarse_cells=(4, 4)))
    change = final_pressure(run) - 2.16e7
    assert change[8, 20] == pytest.approx(rise((240 - 36) * 80), rel=2e-3)
    assert change[20, 20] == pytest.approx(rise(-13 * 24 * 80), rel=2e-3)


def test_zero_porosity_conducts_but_stores_nothing(model, cell, solver, final_pressure):
    porosity = np.full((24, 24), 0.2)
    porosity[6:18] = 0.0
    run = solver(model(rock=Rock(1e-9, porosity), sources=(Source(cell(12, 12), RATE),)))
    assert final_pressure(run) - 2.16e7 == pytest.approx(rise(12 * 24 * 80), rel=1e-2)


def test_a_region_without_pores_is_left_alone(model, cell, solver, final_pressure):
    i = np.indices((24, 24))[0]
    rock = Rock(1e-9, 0.2 * (i < 12), active=i != 12)
    change = final_pressure(solver(model(rock=rock, sources=(Source(cell(2, 3), RATE),)))) - 2.16e7
    assert change[:13] == pytest.approx(rise(12 * 24 * 80), rel=1e-2)
    assert (change[13:] == 0).all()


def test_layers_without_vertical_flow(model, cell, compare):
    rock = Rock(1e-13, 0.2, permeability_z=0.0)
    result = compare(
        model((12, 12, 4), rock=rock, sources=(Source(cell(2, 3, 0), RATE),)), MultiscaleSettings()
    )
    assert result["energy"] < 0.02


def test_a_fracture_conducts_through_impermeable_rock(model, solver):
    fracture = Fracture((0, 7), (24, 7), 1e-3, 1e-9)
    box = model(rock=Rock(0.0, 0.0), fractures=(fracture,), boundary={"xmin": 2.01e7, "xmax": 2e7})
    exact = 1e-12 * np.expm1(1e-3) / 1e-8 / (5e-3 * 480)
    assert solver(box).finish()[-1].boundary_rates["xmin"] == pytest.approx(exact, rel=1e-4)


def test_a_source_in_dead_rock_is_refused(model, cell):
    active = np.indices((24, 24))[0] > 3
    with pytest.raises(InputError, match=r"sources\.0\.cells.*inactive"):
        Reservoir(model(rock=Rock(1e-13, 0.2, active=active), sources=(Source(cell(1, 1), RATE),)))


def test_a_closed_incompressible_box_is_refused(model):
    with pytest.raises(InputError, match="stores nothing"):
        Reservoir(model(compressibility=0.0))
