"""The keys of a case file, each checked on its own and turned into SI units."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from cem_dolfinx.case import limits
from cem_dolfinx.case.messages import quoted, suggest
from cem_dolfinx.case.units import Kind, to_si
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import WellRole

FORMAT_VERSION = 1


class _UnknownKeyError(InputError):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: object) -> object:
        # Runs first, so that a misspelt key is reported as such and not as a missing one.
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                raise _UnknownKeyError(key, f"unknown key; {suggest(key, known)}")
        return data

    def _require_one_of(self, *keys: str) -> Self:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise InputError(f"give exactly one of {', '.join(keys[:-1])} and {keys[-1]}")
        return self


def _si(kind: Kind) -> BeforeValidator:
    return BeforeValidator(partial(to_si, kind=kind))


def _picked_if(container: type) -> Discriminator:
    """Choose between a union's `ONE` and `MANY` forms, so that only one of them can complain."""
    return Discriminator(lambda value: (MANY if isinstance(value, container) else ONE).tag)


def _index_text(value: object) -> object:
    return ", ".join(map(str, value)) if isinstance(value, list) else value


def _index_texts(value: object) -> object:
    """A list of whole indices, from that or from one index, whose parts may be a list."""
    is_several = isinstance(value, list) and all(
        isinstance(entry, list) or "," in str(entry) for entry in value
    )
    return value if is_several else [value]


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise InputError(f"{quoted(name)} is empty or holds a character that cannot be printed")
    return name.strip()


def _modes(value: object) -> object:
    if value != "auto" and not (type(value) is int and value >= 1):
        raise InputError(f'expected "auto" or a whole number from 1 up, got {quoted(value)}')
    return value


def _fluid_row(value: object) -> object:
    if not isinstance(value, list) or len(value) != 3:
        raise InputError(f"expected [pressure, density, viscosity], got {quoted(value)}")
    return tuple(value)


ONE, MANY = Tag("<one>"), Tag("<many>")

Count = Annotated[int, Field(ge=1)]
Counts = Annotated[list[Count], Field(min_length=2, max_length=3)]
Name = Annotated[str, AfterValidator(_printable)]
Index = Annotated[str, BeforeValidator(_index_text)]
Fraction = Annotated[float, Field(ge=0)]
Length = Annotated[float, Field(gt=0), _si(Kind.LENGTH)]
Depth = Annotated[float, _si(Kind.LENGTH)]
Duration = Annotated[float, Field(gt=0), _si(Kind.TIME)]
Time = Annotated[float, Field(ge=0), _si(Kind.TIME)]
Pressure = Annotated[float, _si(Kind.PRESSURE)]
Rate = Annotated[float, _si(Kind.RATE)]
Permeability = Annotated[float, Field(ge=0), _si(Kind.PERMEABILITY)]
Viscosity = Annotated[float, Field(gt=0), _si(Kind.VISCOSITY)]
Density = Annotated[float, Field(gt=0), _si(Kind.DENSITY)]
Compressibility = Annotated[float, Field(ge=0), _si(Kind.COMPRESSIBILITY)]
Modulus = Annotated[float, _si(Kind.COMPRESSIBILITY)]
FluidRow = Annotated[tuple[Pressure, Density, Viscosity], BeforeValidator(_fluid_row)]


class FieldFile(Table):
    file: str
    key: str | None = None
    select: Index | None = None
    unit: str | None = None
    shape: Counts | None = None
    transpose: bool = False


AxisWidths = Annotated[Annotated[Length, ONE] | Annotated[list[Length], MANY], _picked_if(list)]
CellSize = Annotated[Annotated[Length, ONE] | Annotated[list[AxisWidths], MANY], _picked_if(list)]
FromFile = Annotated[FieldFile, MANY]
PermeabilityField = Annotated[Annotated[Permeability, ONE] | FromFile, _picked_if(dict)]
FractionField = Annotated[Annotated[Fraction, ONE] | FromFile, _picked_if(dict)]
CompressibilityField = Annotated[Annotated[Compressibility, ONE] | FromFile, _picked_if(dict)]
ModulusField = Annotated[Annotated[Modulus, ONE] | FromFile, _picked_if(dict)]
FlagField = Annotated[Annotated[bool, Field(strict=False), ONE] | FromFile, _picked_if(dict)]
Conductivity = Annotated[float, Field(ge=0), _si(Kind.CONDUCTIVITY)]
ConductivityField = Annotated[Annotated[Conductivity, ONE] | FromFile, _picked_if(dict)]
SpecificStorage = Annotated[float, Field(ge=0), _si(Kind.SPECIFIC_STORAGE)]
StorageField = Annotated[Annotated[SpecificStorage, ONE] | FromFile, _picked_if(dict)]
Point = Annotated[list[Depth], Field(min_length=2, max_length=3)]


class Grading(Table):
    smallest: Length
    reach: Length
    growth: Annotated[float, Field(ge=1.01, le=3)] = 1.3
    layers: Annotated[list[Length], Field(min_length=1)] | None = None


class GridTable(Table):
    graded: Grading | None = None
    cells: Counts | None = None
    cell_size: CellSize | None = None
    thickness: Length | None = None
    deck: str | None = None
    ignore: list[str] = []


class RockTable(Table):
    permeability: PermeabilityField | None = None
    permeability_y: PermeabilityField | None = None
    permeability_z: PermeabilityField | None = None
    porosity: FractionField | None = None
    active: FlagField | None = None
    permeability_modulus: ModulusField | None = None
    compressibility: CompressibilityField | None = None
    conductivity: ConductivityField | None = None
    conductivity_y: ConductivityField | None = None
    conductivity_z: ConductivityField | None = None
    specific_storage: StorageField | None = None


class FluidTable(Table):
    viscosity: Viscosity | None = None
    compressibility: Compressibility | None = None
    table: list[FluidRow] | None = None
    reference_density: Density
    reference_pressure: Pressure


class Faces[T](Table):
    xmin: T | None = None
    xmax: T | None = None
    ymin: T | None = None
    ymax: T | None = None
    zmin: T | None = None
    zmax: T | None = None

    def given(self) -> dict[str, T]:
        return {face: value for face, value in self if value is not None}


class InitialTable(Table):
    pressure: Annotated[
        Annotated[Pressure, ONE] | Annotated[Faces[Pressure], MANY], _picked_if(dict)
    ]
    depth: Depth | None = None


class Change(Table):
    """An entry of a schedule."""

    start: Time = Field(alias="from")


class RateChange(Change):
    rate: Rate


class PressureChange(Change):
    pressure: Pressure


Uptime = Annotated[float, Field(gt=0, le=1)]
RateSize = Annotated[float, Field(ge=0), _si(Kind.RATE)]


class Control(Table):
    rate: Rate | None = None
    pressure: Pressure | None = None
    pressure_limit: Pressure | None = None
    rate_limit: Rate | None = None
    uptime: Uptime | None = None
    role: WellRole | None = None


class ControlChange(Change, Control):
    shut: bool = False

    @model_validator(mode="after")
    def _one_control(self) -> Self:
        if self.shut and (self.rate or self.pressure is not None):
            raise InputError("a shut well has neither a rate nor a pressure")
        return self if self.shut else self._require_one_of("rate", "pressure")


def _in_order(changes: list[Change]) -> list[Change]:
    if not changes or changes[0].start != 0:
        raise InputError('the first entry must have from = "0 day"')
    for number in range(1, len(changes)):
        if changes[number].start <= changes[number - 1].start:
            raise InputError(f"entry {number} must start later than entry {number - 1}")
    return changes


IN_ORDER = AfterValidator(_in_order)


class BoundaryTable(Table):
    pressure: Pressure | None = None
    schedule: Annotated[list[PressureChange], IN_ORDER] | None = None

    @model_validator(mode="after")
    def _one_control(self) -> Self:
        return self._require_one_of("pressure", "schedule")


class SourceTable(Table):
    cells: Index
    rate: Rate | None = None
    schedule: Annotated[list[RateChange], IN_ORDER] | None = None

    @model_validator(mode="after")
    def _one_control(self) -> Self:
        return self._require_one_of("rate", "schedule")


class ProbeTable(Table):
    name: Name
    cells: Index | None = None
    at: Point | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        return self._require_one_of("cells", "at")


class WellTable(Control):
    name: Name
    cells: Annotated[list[Index], Field(min_length=1), BeforeValidator(_index_texts)] | None = None
    at: Point | None = None
    radius: Length
    skin: float = 0.0
    storage: Annotated[float, Field(ge=0), _si(Kind.WELLBORE_STORAGE)] = 0.0
    indices: list[Annotated[float, Field(ge=0), _si(Kind.WELL_INDEX)]] | None = None
    datum_depth: Depth | None = None
    group: Name | None = None
    guide_rate: Annotated[float, Field(gt=0), _si(Kind.RATE)] | None = None
    crossflow: bool = True
    schedule: Annotated[list[ControlChange], IN_ORDER] | None = None

    @model_validator(mode="after")
    def _one_control(self) -> Self:
        return self._require_one_of("cells", "at")._require_one_of("rate", "pressure", "schedule")


class GroupLimits(Table):
    production: RateSize | None = None
    injection: RateSize | None = None
    uptime: Uptime | None = None


class GroupChange(Change, GroupLimits):
    pass


class GroupTable(GroupLimits):
    name: Name
    parent: Name | None = None
    schedule: Annotated[list[GroupChange], IN_ORDER] | None = None


class FractureTable(Table):
    corner: list[int] = Field(alias="from")
    opposite: list[int] = Field(alias="to")
    aperture: Length
    permeability: Permeability
    porosity: Fraction = 1.0


def _time_tolerance(value: object) -> object:
    if value != "off" and not (isinstance(value, float) and 0 < value < 1):
        raise ValueError(f'expected a number between 0 and 1, or "off", got {value!r}')
    return value


class TimeControlTable(Table):
    tolerance: Annotated[float | Literal["off"], BeforeValidator(_time_tolerance)] | None = None


class TimeTable(TimeControlTable):
    step: (
        Annotated[
            Annotated[Duration, ONE]
            | Annotated[list[Duration], Field(min_length=1, max_length=limits.MAX_STEPS), MANY],
            _picked_if(list),
        ]
        | None
    ) = None
    first: Duration | None = None
    end: Duration | None = None
    per_decade: Count = 20
    steps: Annotated[int, Field(ge=1, le=limits.MAX_STEPS)] | None = None


class MultiscaleTable(Table):
    coarse_cells: Counts | None = None
    modes: Annotated[int | Literal["auto"], BeforeValidator(_modes)] = "auto"
    layers: Count | None = None
    preset: Literal["default", "paper"] = "default"
    lifting: Literal["patches", "linear"] = "patches"
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    bulk: Annotated[float, Field(gt=0, le=1)] = 0.8
    estimate: bool | None = None
    correctors: bool = True
    global_solves: bool = True
    global_loads: Annotated[int, Field(ge=0)] = 12
    time_scale: Duration | None = None


class SolverTable(Table):
    formulation: Literal["pressure", "density"] = "pressure"
    scheme: Literal["elements", "two-point"] | None = None


class OutputUnits(Table):
    pressure: str | None = None
    rate: str | None = None
    length: str | None = None
    time: str | None = None


class OutputTable(Table):
    units: OutputUnits = Field(default_factory=OutputUnits)
    every: Annotated[int, Field(ge=0)] = 1
    pieces: bool | None = None


class RunTables(Table):
    version: Count = FORMAT_VERSION
    probes: list[ProbeTable] = []
    multiscale: MultiscaleTable = Field(default_factory=MultiscaleTable)
    solver: SolverTable = Field(default_factory=SolverTable)
    output: OutputTable = Field(default_factory=OutputTable)


class IgnoreTable(Table):
    ignore: list[str] = []


class DeckOverrides(RunTables):
    """What `--set` may say of a whole deck."""

    grid: IgnoreTable = Field(default_factory=IgnoreTable)
    time: TimeControlTable = Field(default_factory=TimeControlTable)


class CaseFile(RunTables):
    grid: GridTable
    rock: RockTable = Field(default_factory=RockTable)
    fluid: FluidTable
    initial: InitialTable
    boundary: Faces[BoundaryTable] = Field(default_factory=Faces[BoundaryTable])
    sources: list[SourceTable] = []
    wells: list[WellTable] = []
    groups: list[GroupTable] = []
    fractures: list[FractureTable] = []
    time: TimeTable


_COMPLAINTS = {
    "missing": "missing",
    "model_type": "expected a table, got {input}",
    "list_type": "expected a list, got {input}",
    "int_type": "expected a whole number, got {input}",
    "float_type": "expected a plain number, got {input}",
    "string_type": "expected a string in quotes, got {input}",
    "bool_type": "expected true or false, got {input}",
    "greater_than": "must be above {gt:g}, got {input}",
    "greater_than_equal": "must be at least {ge:g}, got {input}",
    "less_than": "must be below {lt:g}, got {input}",
    "less_than_equal": "must be at most {le:,}, got {input}",
    "too_short": "needs {min_length} or more entries, got {actual_length}",
    "too_long": "takes at most {max_length:,} entries, got {actual_length}",
    "literal_error": "expected {expected}, got {input}",
    "value_error": "{error}",
}


def validate[T: Table](
    document: Mapping[str, Any], kind: type[T], noun: str = "case", newest: int = FORMAT_VERSION
) -> T:
    """Check a file's tables, and report the first fault by its key."""
    version = document.get("version")
    if isinstance(version, int) and version > newest:  # before its new keys are blamed
        raise InputError(
            f"version: the {noun} is in format {version}, and this release reads formats up to "
            f"{newest}; upgrade cem-dolfinx"
        )
    try:
        return kind.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
    context = fault.get("ctx", {})
    keys = [str(key) for key in fault["loc"] if key not in (ONE.tag, MANY.tag)]
    if isinstance(cause := context.get("error"), _UnknownKeyError):
        keys.append(cause.key if cause.key.isprintable() else quoted(cause.key))
    template = _COMPLAINTS.get(fault["type"], "{message}, got {input}")
    complaint = template.format(input=quoted(fault["input"]), message=fault["msg"], **context)
    if fault["type"] == "list_type" and len(keys) == 1:
        complaint = f"start each entry with [[{keys[0]}]], in double brackets"
    raise InputError(f"{'.'.join(keys)}: {complaint}")
