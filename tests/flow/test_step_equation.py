"""The step's equation is a pure function with an exact Jacobian, and factors act as edits do."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx import InputError
from cem_dolfinx.case import load_case
from cem_dolfinx.flow import Factors, Reservoir
from cem_dolfinx.parallel import norm

WORLD, BAR = MPI.COMM_WORLD, 1e5
pytestmark = pytest.mark.filterwarnings("ignore:the steps are too long")


def table(reports):
    """[step, value]: the pressures in bar, and the rates over the largest."""
    rates = np.array([list(report.well_rates.values()) for report in reports])
    pressures = [[*r.well_pressures.values(), *r.probe_pressures.values()] for r in reports]
    return np.array(pressures) / BAR, rates


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["water", "gas", "elements", "elements gas", "no gravity"])
def test_the_jacobian_matches_differences(small_field, kind):
    run = Reservoir(small_field(kind)).fine_run().rerun(factors=Factors())
    transient, rng = run._problem.transient, np.random.default_rng(WORLD.rank)
    equation, seen = transient._driver.setup.equation, set()
    for _ in run._model.step_sizes:
        run.advance()
        seen |= set(equation.loading.modes(equation.loading.regime))
        field = transient.solution().x.array[: equation.size] + 1e4 * rng.normal(size=equation.size)
        move = 0.02 * rng.normal(size=equation.size)  # too little to turn a flux round
        ahead, behind = (equation.residual_at(field + sign * move, {}) for sign in (1, -1))
        product = equation.jacobian(field, False, exact=True).dot(move)
        assert norm(WORLD, product - (ahead - behind) / 2) < 1e-6 * norm(WORLD, product)
        assert np.array_equal(equation.residual_at(field + move, {}), ahead)
    assert seen >= {"rate", "pressure", "stopped", "shut"}


DECK = """RUNSPEC
DIMENS
 6 5 2 /
METRIC
WATER
START
 1 JAN 2030 /
GRID
DX
 60*80 /
DY
 60*60 /
DZ
 60*5 /
TOPS
 30*1500 /
PERMX
 {permeability} /
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
PORO
 {porosity} /
FAULTS
 F 3 3 1 5 1 2 X /
/
MULTFLT
 F {fault} /
/
PROPS
PVTW
 150 1.02 4.5E-5 0.5 0 /
ROCK
 150 5E-5 /
DENSITY
 800 1020 0.75 /
SOLUTION
EQUIL
 1500 150 1000 0 /
SCHEDULE
WELSPECS
 I G 1 1 1* WATER /
 P G 6 4 1* WATER /
/
COMPDAT
 I 1 1 1 2 OPEN 2* 0.2 /
 P 6 4 1 1 OPEN 2* 0.2 /
 P 6 4 2 2 OPEN 1* 3.0 0.2 /
/
WCONINJE
 I WATER OPEN RATE 30 1* 400 /
/
WCONPROD
 P OPEN BHP 5* 120 /
/
TSTEP
 1 4 /
END
"""


@pytest.mark.ranks(1, 2)
def test_factors_equal_the_edited_deck(tmp_path):
    rng = np.random.default_rng(3)
    given, on_rock, on_pores = np.exp(rng.normal(size=(3, 6, 5, 2)) * [[[[0.7]]]])

    def deck(permeability, porosity, fault):
        path = tmp_path / f"EDITED{WORLD.rank}.DATA"
        arrays = (" ".join(map(str, a.ravel("F"))) for a in (permeability, porosity))
        path.write_text(DECK.format(permeability=next(arrays), porosity=next(arrays), fault=fault))
        return load_case(path, ["time.tolerance=off"]).model

    model = deck(20 * given, 0.05 + 0 * given, 0.1)
    edited = table(Reservoir(deck(20 * given * on_rock, 0.05 * on_pores, 0.02)).fine_run().finish())
    factors = Factors(on_rock, on_pores, faults={"F": 0.2})
    fine = Reservoir(model).fine_run()
    before = table(fine.rerun().finish())
    changed = fine.rerun(factors=factors)
    for found, expected in zip(table(changed.finish()), edited, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert changed.summary()["mass_balance"] < 1e-6
    assert np.abs(before[0] - edited[0]).max() > 1
    np.testing.assert_allclose(table(fine.finish())[0], before[0], rtol=1e-7)

    run = Reservoir(model).multiscale_run()
    basis = run.space.basis_function(0).x.array.copy()
    found = table(run.rerun(factors=factors).finish())
    np.testing.assert_allclose(found[0], edited[0], atol=0.01 * np.ptp(edited[0]))
    assert np.array_equal(run.space.basis_function(0).x.array, basis)


@pytest.mark.parametrize("kind", ["elements", "no gravity"])
@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_factors_equal_the_edited_linear_model(small_field, kind, formulation):
    model = small_field(kind, limits=False)
    on_rock, on_pores = np.exp(0.5 * np.random.default_rng(0).normal(size=(2, *model.grid.cells)))
    rock = replace(
        model.rock, permeability=model.rock.permeability * on_rock, porosity=0.1 * on_pores
    )
    edited = table(Reservoir(replace(model, rock=rock)).fine_run().finish())
    run = Reservoir(model).fine_run(formulation=formulation)
    found = table(run.rerun(factors=Factors(on_rock, on_pores)).finish())
    np.testing.assert_allclose(found[0], edited[0], rtol=1e-5)
    np.testing.assert_allclose(found[1], edited[1], rtol=1e-4, atol=1e-9)


def test_a_limit_that_never_binds_changes_nothing(small_field):
    model = small_field("no gravity", limits=False)
    model = replace(model, fluid=replace(model.fluid, compressibility=5e-8))
    first, *others = model.wells
    limited = replace(first, controls=(replace(first.controls[0], pressure_limit=1e4 * BAR),))
    free, found = (
        table(Reservoir(replace(model, wells=(well, *others))).fine_run().finish())
        for well in (first, limited)
    )
    np.testing.assert_allclose(found[0], free[0], rtol=1e-6)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (Factors(permeability=np.ones(3)), r"permeability: expected a number or the shape"),
        (Factors(pore_volume=-1.0), r"pore_volume: -1 in cell \(0, 0, 0\)"),
        (Factors(faults={"F": 1.0}), "has no 'F'"),
        (Factors(wells={"I": np.nan}), "'I' needs a number"),
    ],
)
def test_bad_factors_are_refused(small_field, factors, message):
    with pytest.raises(InputError, match=message):
        Reservoir(small_field("water")).fine_run().rerun(factors=factors)


@pytest.mark.ranks(1, 2)
def test_a_jacobian_adapted_to_other_steps_and_controls_solves_as_a_new_one(small_field):
    model = replace(small_field("water"), step_sizes=tuple(86400.0 * np.array([2, 2, 1, 4, 2])))
    run, rng = Reservoir(model).multiscale_run(), np.random.default_rng(0)
    driver, adapted = run._problem.transient._driver, 0
    for _ in model.step_sizes:
        run.advance()
        with driver.turn():
            stepper, kept = driver.stepper, driver.stepper.linearised()
            adapted += bool(kept._mass_change)
            exact = stepper.trial.jacobian(partial(stepper.equation.jacobian, stepper.unknown()))
            size = stepper.equation.size
            field = stepper.trial.expand(
                stepper.trial.closest(rng.normal(size=size), 0 * stepper.x)
            )
            load = stepper.trial.restrict(exact.operator.dot(field))
            found = stepper.trial.expand(kept.solve(load, 0.0))
            assert norm(WORLD, found - field) < 0.1 * norm(WORLD, field)
            exact.destroy()
    assert adapted >= 2
