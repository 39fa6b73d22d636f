"""The keys of a study file, each checked on its own and turned into SI units."""

import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cem_dolfinx.case.document import read_document
from cem_dolfinx.case.messages import located
from cem_dolfinx.case.schema import (
    AxisWidths,
    Count,
    Depth,
    FieldFile,
    Length,
    Name,
    Pressure,
    Rate,
    Table,
    Time,
    validate,
)
from cem_dolfinx.errors import InputError

FORMAT_VERSION = 1
_MOST_MEMBERS = 100_000
_WIDEST_SPREAD = 10.0  # one deviation is then a factor of 22,000


class ParameterTable(Table):
    kind: Literal["permeability", "pore_volume", "fault", "well"]
    over: Name | None = None
    names: Annotated[list[Name], Field(min_length=1)] | None = None
    spread: Annotated[float, Field(gt=0, le=_WIDEST_SPREAD)]
    correlation_length: AxisWidths | None = None

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        is_named = self.kind in ("fault", "well")
        if is_named and self.over is not None:
            raise InputError(f"each {self.kind} gets a factor, so leave out over, and give names")
        if not is_named and self.names is not None:
            raise InputError(f"names are for faults and wells; for {self.kind}, give over")
        if self.correlation_length is not None and self.over not in ("columns", "cells"):
            raise InputError('correlation_length needs over = "columns" or "cells"')
        return self


class RealisationsTable(Table):
    """`file` is a pattern. The files that it matches are taken in the order of their numbers."""

    permeability: FieldFile | None = None
    porosity: FieldFile | None = None


class ChosenWellTable(Table):
    name: Name
    rates: Annotated[list[Rate], Field(min_length=2, max_length=2)]
    weight: float = 1.0

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if min(self.rates) < 0 < max(self.rates) or not any(self.rates):
            raise InputError(
                "rates: give two rates of one sign, negative for a producer; one may be 0"
            )
        return self


class LimitTable(Table):
    name: Name
    start: Time = Field(default=0.0, alias="from")
    until: Time | None = None
    min_pressure: Pressure | None = None
    max_pressure: Pressure | None = None
    min_head: Depth | None = None
    max_head: Depth | None = None
    min_drawdown: Depth | None = None
    max_drawdown: Depth | None = None
    min_rate: Rate | None = None
    max_rate: Rate | None = None

    def given(self) -> dict[str, float]:
        return {key: v for key, v in self if key[:4] in ("min_", "max_") and v is not None}

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if not self.given():
            raise InputError("give a limit, such as max_pressure or min_rate")
        return self


class OptimiseTable(Table):
    goal: Literal["most volume", "least pumping"] = "most volume"
    discount_rate: Annotated[float, Field(ge=0, le=1)] = 0.0
    start: Time | None = Field(default=None, alias="from")
    periods: Count | None = None
    over: Literal["model", "members"] = "model"
    wells: Annotated[list[ChosenWellTable], Field(min_length=1)]
    limits: list[LimitTable] = Field(default_factory=list)


class StudyFile(Table):
    version: Count = FORMAT_VERSION
    observations: str | None = None
    scenarios: str | None = None
    start: datetime.datetime | datetime.date | None = None
    pressure_error: Annotated[Pressure, Field(gt=0)] | None = None
    head_error: Length | None = None
    rate_error: Annotated[Rate, Field(gt=0)] | None = None
    members: Annotated[int, Field(ge=0, le=_MOST_MEMBERS)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    method: Literal["cem", "fine"] | None = None
    reduced_tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    cross_validation: Literal["name", "scenario", "group"] | None = None
    parameters: list[ParameterTable] = Field(default_factory=list)
    realisations: RealisationsTable | None = None
    optimise: OptimiseTable | None = None

    @model_validator(mode="after")
    def _reduces_a_basis(self) -> Self:
        if self.reduced_tolerance and self.method == "fine":
            raise InputError('reduced_tolerance needs method = "cem"')
        return self


def read_study_file(path: Path, overrides: Sequence[str] = ()) -> StudyFile:
    document = read_document(path, overrides)
    with located(path):
        return validate(document, StudyFile, "study", FORMAT_VERSION)


def is_for_study(override: str) -> bool:
    """Whether a `--set` names a key of the study, and not one of the model."""
    return re.split(r"[.=\[]", override)[0].strip() in StudyFile.model_fields.keys() - {"version"}
