"""Candidate wells on one basis, against the fine solver with each of them in the model."""

from dataclasses import replace

import numpy as np
import pytest

from cem_dolfinx import CemWarning, InputError
from cem_dolfinx.flow import MultiscaleSettings, Reservoir, Source, Well, WellControl

DAY = 86400.0


def series(reports, kind, name):
    return np.array([getattr(report, kind)[name] for report in reports])


def assert_like_fine_runs(box, found, candidates):
    for n, candidate in enumerate(candidates):
        drilled = Reservoir(replace(box, wells=(*box.wells, candidate)))
        exact = drilled.fine_run(formulation="density").finish()
        pairs = [
            ("well_pressures", candidate.name, found.pressures),
            ("well_rates", candidate.name, found.rates),
        ]
        for kind in ("well_pressures", "well_rates", "probe_pressures"):
            pairs += [(kind, name, values) for name, values in getattr(found, kind).items()]
        for kind, name, values in pairs:
            expected = series(exact, kind, name)
            change = np.abs(expected - ("pressure" in kind) * box.initial_pressure).max()
            assert np.abs(values[n] - expected).max() <= 0.01 * change, (candidate.name, kind, name)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("scheme", "formulation"), [("elements", "pressure"), ("two-point", "density")]
)
def test_candidates_agree_with_the_fine_solver(model, cell, scheme, formulation):
    switching = WellControl(rate=2 / DAY), WellControl(10 * DAY, pressure=2.3e7)
    box = model(
        cells=(40, 40),
        scheme=scheme,
        step_sizes=(2 * DAY, 5 * DAY, 7 * DAY, 7 * DAY),
        wells=(
            Well("I", cell(9, 30), 0.1, switching),
            Well("O", (slice(20, 21), slice(4, 12)), 0.1, (WellControl(rate=-1 / DAY),)),
        ),
        sources=(Source(cell(33, 33), 0.5 / DAY),),
        boundary={"xmin": 2.2e7},
        probes={"gauge": cell(12, 28)},
    )
    channel = np.argwhere(box.rock.permeability > 1e-12)[40]
    late = WellControl(rate=0.0), WellControl(4 * DAY, pressure=2e7), WellControl(15 * DAY, 1 / DAY)
    candidates = [
        Well("in a channel", cell(*channel), 0.1, (WellControl(rate=-3 / DAY),)),
        Well("beside O", cell(21, 6), 0.2, late, skin=-1.0),
        Well("on I", cell(9, 30), 0.1, (WellControl(pressure=2.1e7),)),
        Well("at the face", cell(0, 3), 0.1, (WellControl(rate=1 / DAY),)),
    ]
    run = Reservoir(box).multiscale_run(formulation=formulation)
    first = run.advance()
    found = run.placement(candidates)
    assert found.times == pytest.approx(np.cumsum(box.step_sizes))
    assert_like_fine_runs(box, found, candidates)
    again, rest = run.rerun().finish(), run.finish()
    assert series([first, *rest], "well_pressures", "O") == pytest.approx(
        series(again, "well_pressures", "O")
    )


def test_long_candidates_in_three_dimensions(model, cell):
    box = model(cells=(20, 20, 12), steps=3)
    candidates = [
        Well(f"C{i}", cell(i, 19 - i, None), 0.1, (WellControl(rate=-40 / DAY),)) for i in (3, 10)
    ]
    settings = MultiscaleSettings(coarse_cells=(5, 5, 3), layers=1)
    found = Reservoir(box).multiscale_run(settings, formulation="density").placement(candidates)
    assert_like_fine_runs(box, found, candidates)


def test_a_site_that_cannot_deliver_spoils_no_other(model, cell):
    run = Reservoir(model()).multiscale_run(formulation="density")
    good, bad = (
        Well(name, cell(3, 3), 0.1, (WellControl(rate=rate / DAY),))
        for name, rate in (("good", -0.1), ("bad", -1e5))
    )
    with pytest.warns(CemWarning, match="1 of 2 candidates, first 'bad'"):
        found = run.placement([good, bad])
    assert np.isnan(found.pressures[1]).all()
    assert found.pressures[0] == pytest.approx(run.placement([good]).pressures[0])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"cells": (slice(30, 31), slice(0, 1))}, r"candidates\.0\.cells: no cell"),
        ({"radius": 50.0}, r"candidates\.0\.radius"),
        ({"controls": (WellControl(),)}, r"candidates\.0: each control needs"),
        ({"controls": (WellControl(rate=1.0, pressure_limit=3e7),)}, "not linear"),
        (None, "one or more"),
    ],
)
def test_bad_candidates_are_refused(model, cell, change, reason):
    run = Reservoir(model(cells=(8, 8))).multiscale_run(formulation="density")
    well = Well("C", cell(3, 3), 0.1, (WellControl(rate=1e-6),))
    with pytest.raises(InputError, match=reason):
        run.placement([] if change is None else [replace(well, **change)])


def test_a_rate_with_nowhere_to_go_is_refused(model, cell):
    run = Reservoir(model(cells=(8, 8), compressibility=1e-18)).multiscale_run(
        formulation="density"
    )
    with pytest.raises(InputError, match="nowhere to go"):
        run.placement([Well("C", cell(3, 3), 0.1, (WellControl(rate=1e-6),))])
