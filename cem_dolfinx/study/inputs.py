"""A model and its study file, with all that they name, read and checked on rank 0."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from mpi4py import MPI

from cem_dolfinx.case import Case, load_case
from cem_dolfinx.case.files import find_file
from cem_dolfinx.case.messages import located
from cem_dolfinx.case.schedule_table import read_schedules
from cem_dolfinx.case.units import rates_by_mass
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.outline import outline
from cem_dolfinx.flow.physics.potential import datum_pressure
from cem_dolfinx.messages import only_on_root
from cem_dolfinx.output.fields import active_cells
from cem_dolfinx.study.deck_text import reread_deck
from cem_dolfinx.study.heads import gauge_depths
from cem_dolfinx.study.journal import key_of
from cem_dolfinx.study.observations import Controls, Observation, read_table
from cem_dolfinx.study.parameters import Parameters
from cem_dolfinx.study.realisations import Realisations
from cem_dolfinx.study.recorded import SUMMARY_SUFFIXES, read_history, read_summary
from cem_dolfinx.study.schema import StudyFile, is_for_study, read_study_file

_DEFAULT_MEMBERS = 100
_FEW_CELLS = 5000  # up to here a fine run costs no more than a multiscale one


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Ranks other than 0 have the model's outline, and no `realisations`."""

    path: Path
    file: StudyFile
    case: Case
    overrides: Sequence[str]  # of the model
    parameters: Parameters
    realisations: Realisations | None
    has_realisations: bool
    members: int
    scenarios: dict[str, Controls]
    observations: list[Observation]
    depths: dict[str, float]
    pressure_at_rest: float
    active_cells: int

    def method(self, *, has_basis: bool) -> Literal["cem", "fine"]:
        is_asked = has_basis or self.file.reduced_tolerance
        return self.file.method or ("cem" if is_asked or self.active_cells > _FEW_CELLS else "fine")

    def identity(self) -> str:
        """What gives a run's request its meaning. On rank 0."""
        tables = [table.model_dump() for table in self.file.parameters]
        owners = [group.owners for group in self.parameters.groups]
        realisations = self.realisations and self.realisations.fingerprint
        return key_of(self.case.fingerprint, tables, *owners, realisations)


def read_inputs(
    comm: MPI.Comm, model: Path, study: Path, overrides: Sequence[str], *, with_data: bool
) -> Inputs:
    """Collective. The observations are read only `with_data`."""
    own: Inputs | None = only_on_root(comm, lambda: _read(model, study, overrides, with_data))
    bare = own and replace(
        own, case=replace(own.case, model=outline(own.case.model)), realisations=None
    )
    shared: Inputs = comm.bcast(bare)
    return own or shared


def _read(model: Path, path: Path, overrides: Sequence[str], with_data: bool) -> Inputs:
    of_model = [each for each in overrides if not is_for_study(each)]
    if path.suffix.upper() == ".DATA":
        raise InputError(f"{path} is a deck; name the model first, and then the study")
    case = load_case(model, of_model)
    with rates_by_mass(case.model.fluid.reference_density * case.model.fluid.volume_factor):
        file = read_study_file(path, list(filter(is_for_study, overrides)))
        return _gathered(path, file, case, of_model, with_data)


def _gathered(
    path: Path, file: StudyFile, case: Case, of_model: Sequence[str], with_data: bool
) -> Inputs:
    with located(path):
        if not (case.model.wells or case.model.probes):
            raise InputError("a study reports on wells and probes, and the model has neither")
        parameters, members = Parameters(file.parameters, case.model), file.members
        given = file.realisations
        realisations = Realisations(given, case.model, path.parent) if given else None
        if realisations and (members or 0) > realisations.count:
            raise InputError(f"members: there are only {realisations.count} realisations")
    if members is None:
        members = realisations.count if realisations else _DEFAULT_MEMBERS
    scenarios: dict[str, Controls] = {}
    if with_data and file.scenarios is not None:
        table = read_schedules(find_file(file.scenarios, path.parent), case.model)
        scenarios = dict(zip(table.names, table.well_controls, strict=True))
    return Inputs(
        path=path,
        file=file,
        case=case,
        overrides=of_model,
        parameters=parameters,
        realisations=realisations,
        has_realisations=realisations is not None,
        members=members,
        scenarios=scenarios,
        observations=_observations(path, file, case, of_model, scenarios) if with_data else [],
        depths=gauge_depths(case),
        pressure_at_rest=datum_pressure(case.model),
        active_cells=int(active_cells(case.model).sum()),
    )


def _observations(
    study: Path,
    file: StudyFile,
    case: Case,
    overrides: Sequence[str],
    scenarios: dict[str, Controls],
) -> list[Observation]:
    start = case.deck.start if case.deck else None
    if file.start is not None and case.deck:
        raise InputError(f"{study}: start: it is for a case file; a deck has its own START")
    if file.start is not None:
        start = datetime.datetime.fromisoformat(file.start.isoformat()).replace(tzinfo=None)
    path = None if file.observations is None else find_file(file.observations, study.parent)
    if path is not None and path.suffix.upper() not in SUMMARY_SUFFIXES:
        return read_table(path, case, file, start, scenarios)
    if scenarios:
        raise InputError(f"{study}: scenarios: they need a CSV table of observations")
    if path is None and not (case.deck and file.parameters):
        return []
    if path is None:
        return read_history(case, reread_deck(case.path, overrides), file)
    if not (found := read_summary(path, case, file, start)):
        raise InputError(f"{path}: it has no pressure or rate of the model's wells and probes")
    return found
