from mpi4py import MPI

import numpy as np
import pytest
import scipy.special

from cem_dolfinx.flow import (
    FlowModel,
    Fluid,
    Fracture,
    Grid,
    LinearPressure,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Source,
    Well,
    WellControl,
)

WORLD = MPI.COMM_WORLD


def nonlinear_errors(n, dim):
    """L2 and energy errors against p = log(1 + u) for a decaying cosine u, with c = 1."""
    steps, duration = 3, 0.005
    grid = Grid.uniform((n,) * dim, 1 / n)
    model = FlowModel(grid, Rock(1.0, 1.0), Fluid(1.0, 1.0, 1.0, 2.0), 2.0, (duration,) * steps)

    def exact(axes, step):
        # Backward Euler's own decay factor leaves only the error in space.
        size = 0.6 / (1 + dim * np.pi**2 * duration) ** step
        points = np.meshgrid(*axes, indexing="ij")
        cosines = np.cos(np.pi * np.array(points))
        density = 1 + size * cosines.prod(axis=0)
        slopes = [
            -size * np.pi * np.sin(np.pi * x) * np.delete(cosines, a, 0).prod(axis=0) / density
            for a, x in enumerate(points)
        ]
        return np.log(density), slopes

    run = Reservoir(model).fine_run()
    state = run.state()
    if state is not None:
        state["field_excess"] = exact(grid.nodes, 0)[0].ravel()
    run.restore(state)
    run.finish()
    excess = WORLD.bcast(run.pressure()) - 2.0
    assert np.ptp(excess) > 0.8  # c times the pressure range

    offsets, weights = np.polynomial.legendre.leggauss(3)
    l2 = energy = 0.0
    for choice in np.ndindex((3,) * dim):
        local = (offsets[list(choice)] + 1) / 2

        def sample(derivative=None, local=local):
            values = excess
            for axis, t in enumerate(local):
                low, high = np.delete(values, -1, axis), np.delete(values, 0, axis)
                values = (high - low) * n if axis == derivative else low + t * (high - low)
            return values

        value, slopes = exact([(np.arange(n) + t) / n for t in local], steps)
        weight = weights[list(choice)].prod() / (2 * n) ** dim
        l2 += weight * np.sum((sample() - value) ** 2)
        energy += weight * sum(np.sum((sample(a) - slopes[a]) ** 2) for a in range(dim))
    return np.sqrt([l2, energy])


@pytest.mark.ranks(1, 2)
def test_fine_solver_converges_to_a_strongly_nonlinear_solution():
    for dim, sizes in ((2, [8, 16, 32]), (3, [10, 20])):
        errors = np.log([nonlinear_errors(n, dim) for n in sizes])
        l2_order, energy_order = -np.polyfit(np.log(sizes), errors, 1)[0]
        print(f"{dim}-D orders: {l2_order:.3f}, {energy_order:.3f}")
        assert l2_order == pytest.approx(2, abs=0.1)
        assert energy_order == pytest.approx(1, abs=0.05)


@pytest.mark.ranks(1, 2)
def test_fracture_carries_the_exact_parallel_flow():
    matrix, fracture, aperture, viscosity, c = 1e-14, 1e-9, 5e-3, 1e-3, 1e-9
    drop = (np.exp(c * 1e6) - 1) / c  # of the potential, at the reference density
    for cells, thickness in (((12, 8), 3.0), ((12, 8, 4), 1.0)):
        grid = Grid.uniform(cells, 10.0, thickness)
        height = thickness if len(cells) == 2 else 40.0
        exact = (matrix * 80 + fracture * aperture) * height * drop / (viscosity * 120)
        for plane in (4, 3, 0):  # between blocks, inside them, and on the closed boundary
            model = FlowModel(
                grid,
                Rock(matrix, 0.1),
                Fluid(viscosity, c, 1000.0, 1e7),
                LinearPressure(0, 1.1e7, 1e7),
                (1e12,) * 2,
                {"xmin": 1.1e7, "xmax": 1e7},
                fractures=(
                    Fracture(
                        (0, plane, 0)[: len(cells)],
                        (12, plane, 4)[: len(cells)],
                        aperture,
                        fracture,
                    ),
                ),
            )
            reservoir = Reservoir(model)
            settings = MultiscaleSettings(coarse_cells=(3, 2, 1)[: len(cells)])
            for run in (reservoir.fine_run(), reservoir.multiscale_run(settings)):
                rates = run.finish()[-1].boundary_rates
                assert rates["xmin"] == pytest.approx(exact, rel=1e-6)
                assert rates["xmax"] == pytest.approx(-exact, rel=1e-6)


def test_crossing_fractures_store_their_own_pore_volume(model, cell, final_pressure):
    fractures = (
        Fracture((0, 4, 0), (8, 4, 8), 0.5, 1e-10),
        Fracture((4, 0, 2), (4, 8, 6), 0.25, 1e-10, porosity=0.5),
    )
    source = Source(cell(0, 0, 0), 1e-7)
    box = model((8, 8, 8), 1, rock=Rock(1e-9, 0.01), fractures=fractures, sources=(source,))
    pores = 0.01 * 160**3 + 0.5 * 160**2 + 0.5 * 0.25 * 160 * 80
    density = np.exp(1e-8 * 1.6e6) + 1e-7 * sum(box.step_sizes) / pores
    rise = np.log(density) / 1e-8 - 1.6e6
    assert final_pressure(Reservoir(box).fine_run()) - 2.16e7 == pytest.approx(rise, rel=1e-2)


@pytest.mark.parametrize(("n", "stretch", "anisotropy"), [(41, 1, 1), (81, 1, 1), (61, 2, 9)])
def test_drawdown_matches_the_line_source(n, stretch, anisotropy, cell):
    k, viscosity, c, porosity, height, rate, radius, skin = (
        1e-13,
        1e-3,
        1e-9,
        0.2,
        10,
        -1e-3,
        0.1,
        1,
    )
    time = 4e4
    well = Well("P", cell(n // 2, n // 2), radius, (WellControl(rate=rate),), skin)
    model = FlowModel(
        Grid.uniform((n, n), (1200 / n, 1200 * stretch / n), height),
        Rock(k, porosity, permeability_y=k * anisotropy),
        Fluid(viscosity, c, 1000.0, 2e7),
        2e7,
        (time / 40,) * 40,
        wells=(well,),
    )
    mean = k * np.sqrt(anisotropy)
    seen_radius = radius * (anisotropy**0.25 + anisotropy**-0.25) / 2  # the well is an ellipse
    argument = porosity * viscosity * c * seen_radius**2 / (4 * mean * time)
    exact = (
        rate * viscosity / (4 * np.pi * mean * height) * (scipy.special.exp1(argument) + 2 * skin)
    )
    reservoir = Reservoir(model)
    for run in (reservoir.fine_run(), reservoir.multiscale_run(formulation="density")):
        drawdown = run.finish()[-1].well_pressures["P"] - 2e7
        print(f"{n} cells: drawdown off by {drawdown / exact - 1:.2%}")
        assert drawdown == pytest.approx(exact, rel=0.005)


def test_spe10_flux_approaches_the_published_bracket_from_above(shared):
    layer = np.load(shared / "data" / "spe10_model2.npz")["kx"][:, :, 35].astype(float)
    fluxes = []
    for refinement in (1, 2, 4):
        permeability = np.kron(layer, np.ones((refinement, refinement)))
        model = FlowModel(
            Grid.uniform(permeability.shape, (20 / refinement, 10 / refinement)),
            Rock(permeability, 1.0),
            Fluid(1.0, 0.0, 1.0, 0.0),
            0.5,
            (1.0, 1.0),
            {"ymin": 1.0, "ymax": 0.0},
        )
        run = Reservoir(model).fine_run(formulation="density")
        fluxes.append(run.finish()[-1].boundary_rates["ymin"])
    print("fluxes", fluxes)
    assert 0.168008 > fluxes[0] > fluxes[1] > fluxes[2] > 0.14957  # P1 triangles, and the bracket
    above = np.array(fluxes) - 0.15080
    assert (above[1:] < 0.5 * above[:-1]).all()
