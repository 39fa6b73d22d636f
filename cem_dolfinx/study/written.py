"""A study's result as a deck or a case file, and the check that it runs as the result did."""

import warnings
from pathlib import Path

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case import load_case
from cem_dolfinx.errors import CemWarning, InputError, SolverError
from cem_dolfinx.flow import Factors, Reservoir
from cem_dolfinx.messages import only_on_root
from cem_dolfinx.parallel import warn
from cem_dolfinx.study.case_writer import write_case
from cem_dolfinx.study.chosen_rates import ChosenRates
from cem_dolfinx.study.deck_writer import write_deck
from cem_dolfinx.study.inputs import Inputs
from cem_dolfinx.study.members import POOR_AGREEMENT, disagreement
from cem_dolfinx.study.observations import Controls
from cem_dolfinx.study.simulator import Simulator, Steps, Variant


def model_file(inputs: Inputs, stem: str) -> str:
    return f"{stem}.DATA" if inputs.case.deck else f"{stem}.toml"


def write_model(
    path: Path, inputs: Inputs, factors: Factors, chosen: tuple[ChosenRates, Floats] | None = None
) -> None:
    """On rank 0."""
    case, overrides = inputs.case, inputs.overrides
    with warnings.catch_warnings(action="ignore", category=CemWarning):  # given once already
        if case.deck:
            write_deck(
                path, case, overrides, factors, chosen[0].by_step(chosen[1]) if chosen else {}
            )
        else:
            write_case(
                path, case, overrides, factors, chosen[0].controls(chosen[1]) if chosen else {}
            )


def check_written(
    simulator: Simulator, path: Path, variant: Variant, controls: Controls | None
) -> float | None:
    """By how much a run of the file differs from the study's, both on whole steps. Collective.

    Keywords cannot say everything that factors can: MINPV, for one, acts after MULTPV.
    """
    comm, case = simulator.comm, simulator.inputs.case
    overrides = [*(simulator.inputs.overrides if case.deck else ()), "time.tolerance=off"]
    try:
        with warnings.catch_warnings(action="ignore", category=CemWarning):
            model = only_on_root(comm, lambda: load_case(path, overrides).model)
            run = Reservoir(model, comm=comm).fine_run(formulation=case.formulation)
            curves = simulator.rows.of(run.finish())
        expected = simulator.simulation(
            variant, Steps(case.model), simulator.rough_fine, controls
        ).curves()
    except (InputError, SolverError, KeyError) as error:
        warn(comm, f"{path.name} is written, but does not run as the study's result did: {error}")
        return None
    if (difference := disagreement(simulator.rows, curves, expected)) > POOR_AGREEMENT:
        warn(
            comm,
            f"a run of {path.name} differs from the study's result by {difference:.1%} of the "
            "range: its keywords do not say all that the study did",
        )
    return difference
