from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx.flow import Grid, LinearPressure, MultiscaleSettings, Reservoir, Rock, Source

DAY = 86400.0


def assert_same_as_one_rank(flow_model, settings, final_pressure, formulation="pressure"):
    pressures = [
        final_pressure(
            Reservoir(flow_model, comm=comm).multiscale_run(settings, formulation=formulation), comm
        )
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    difference = np.abs(pressures[0] - pressures[1]).max() / np.ptp(pressures[1])
    print("relative difference", difference)
    assert difference < 1e-6


@pytest.mark.ranks(2, 3)
def test_ranks_agree(model, cell, final_pressure):
    source = (Source(cell(2, 3, None), 20 / DAY),)
    uneven = MultiscaleSettings(coarse_cells=(4, 3, 2), modes=4, layers=1)
    drop = {"initial_pressure": LinearPressure(0, 2.2e7, 2e7), "boundary": {"xmin": 2.2e7}}
    assert_same_as_one_rank(model((14, 11, 7), sources=source, **drop), uneven, final_pressure)

    # Two or three modes cut through the triple eigenvalue of a homogeneous cube.
    cube = model((12, 12, 12), rock=Rock(4e-14, 0.2), sources=source)
    for modes, preset in ((2, "default"), (3, "paper")):
        settings = MultiscaleSettings(coarse_cells=(3, 3, 3), modes=modes, layers=1, preset=preset)
        assert_same_as_one_rank(cube, settings, final_pressure)


@pytest.mark.ranks(3)
def test_a_rank_may_own_no_block_and_no_cell(model, cell, final_pressure):
    sources = (Source(cell(0, 0), 0.1 / DAY),)
    settings = MultiscaleSettings(coarse_cells=(2, 1), estimate=True)
    assert_same_as_one_rank(model((12, 6), sources=sources), settings, final_pressure)
    tiny = model(grid=Grid.uniform((2, 1), 20.0), rock=Rock(1e-13, 0.2), sources=sources)
    assert_same_as_one_rank(tiny, settings, final_pressure, "density")
    assert final_pressure(Reservoir(tiny).fine_run()).min() > 2.16e7


@pytest.mark.ranks(1, 2, 3)
def test_each_value_of_a_field_lands_in_its_cell(model, cell, final_pressure):
    """Against a dense Q1 computation that knows nothing of meshes."""
    cells, rng = (5, 4, 3), np.random.default_rng(0)
    spacing = tuple(rng.uniform(5, 30, n) for n in cells)
    kx, ky, kz = 1e-14 * 10 ** rng.uniform(0, 3, (3, *cells))
    porosity = rng.uniform(0.05, 0.3, cells)
    box = model(
        grid=Grid(spacing),
        rock=Rock(kx, porosity, ky, kz),
        sources=(Source(cell(3, 1, 2), 1e-4),),
        step_sizes=(1e4,),
    )
    numbers = np.arange(6 * 5 * 4).reshape(6, 5, 4)
    matrix, load = np.zeros((numbers.size,) * 2), np.zeros(numbers.size)
    for index in np.ndindex(cells):
        widths = [h[i] for h, i in zip(spacing, index, strict=True)]
        mass = [h / 6 * np.array([[2, 1], [1, 2]]) for h in widths]
        stiff = [np.array([[1, -1], [-1, 1]]) / h for h in widths]
        element = porosity[index] * 1e-8 / 1e4 * np.kron(np.kron(*mass[:2]), mass[2])
        for axis, k in enumerate((kx, ky, kz)):
            x, y, z = (stiff[a] if a == axis else mass[a] for a in range(3))
            element += k[index] / 5e-3 * np.kron(np.kron(x, y), z)
        nodes = numbers[tuple(slice(i, i + 2) for i in index)].ravel()
        matrix[np.ix_(nodes, nodes)] += element
        load[nodes] += 1e-4 * np.exp(-0.016) / 8 * (index == (3, 1, 2))
    expected = np.log1p(1e-8 * np.linalg.solve(matrix, load)).reshape(numbers.shape) / 1e-8
    found = final_pressure(Reservoir(box).fine_run(formulation="density")) - 2.16e7
    assert np.abs(found - expected).max() < 1e-5 * expected.max()


@pytest.mark.ranks(1, 2)
def test_the_sparse_coarse_solver_agrees_with_the_dense(
    model, cell, final_pressure, monkeypatch, tmp_path
):
    box = model(sources=(Source(cell(2, 3), 60 / DAY),), compressibility=1e-7)  # Newton slows
    reservoir, settings = Reservoir(box), MultiscaleSettings(coarse_cells=(6, 6), layers=1)
    dense = final_pressure(reservoir.multiscale_run(settings))
    monkeypatch.setattr("cem_dolfinx.blocks.sharing.WHOLE_LIMIT", 10)
    for _ in ("built", "loaded"):
        sparse = final_pressure(reservoir.multiscale_run(settings, basis=tmp_path / "basis"))
        assert np.abs(sparse - dense).max() < 1e-5 * np.ptp(dense)


@pytest.mark.ranks(2)
def test_2500_blocks(model, cell, compare):
    box = model((150, 150), sources=(Source(cell(2, 3), 0.1 / DAY),), steps=2)
    result = compare(box, MultiscaleSettings(coarse_cells=(50, 50), modes=3, layers=1), "density")
    assert result["cem"]["basis_functions"] == 7500
    assert result["energy"] < 0.05
