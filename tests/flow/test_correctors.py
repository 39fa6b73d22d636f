"""Correctors on all blocks, and on the blocks near their loads."""

import pytest

from cem_dolfinx.flow import MultiscaleSettings, Well, WellControl

DAY = 86400.0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("global_solves", [True, False])
def test_sweeps_and_global_solves_are_both_accurate(model, cell, compare, global_solves):
    well = Well("I", cell(5, 17), 0.1, (WellControl(rate=1 / DAY),))
    box = model(wells=(well,), boundary={"xmax": 2.1e7})
    settings = MultiscaleSettings(layers=1, global_solves=global_solves)
    assert compare(box, settings, "density")["energy"] < 0.003
