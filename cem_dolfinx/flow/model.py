"""A flow problem as plain data in SI units. Cell arrays are indexed `[i, j]` or `[i, j, k]`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cem_dolfinx.errors import InputError

if TYPE_CHECKING:
    from typing_extensions import TypeIs

FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
STANDARD_GRAVITY = 9.80665
UNLIMITED_INJECTION = 6895e5  # the pressure that simulators take for an injector without a limit

type CellRange = tuple[slice, ...]
"""A box of cells: one slice for each axis."""
type CellList = tuple[tuple[int, ...], ...]
"""Any cells, each by its indices."""
type CellIndex = tuple[NDArray[np.int64], ...]
"""Cells as a NumPy index: one flat array for each axis."""
type WellRole = Literal["producer", "injector"]
type Scheme = Literal["elements", "two-point"]


@dataclass(frozen=True, eq=False)
class Grid:
    """A box at the origin, with the widths of its cells along each axis; z is depth."""

    spacing: tuple[NDArray[np.float64], ...]
    thickness: float = 1.0  # of a 2-D grid

    @classmethod
    def uniform(
        cls, cells: tuple[int, ...], cell_size: float | tuple[float, ...], thickness: float = 1.0
    ) -> "Grid":
        """A grid of equal cells."""
        sizes = np.broadcast_to(cell_size, len(cells))
        return cls(
            tuple(np.full(n, float(h)) for n, h in zip(cells, sizes, strict=True)), thickness
        )

    @property
    def dim(self) -> int:
        return len(self.spacing)

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(len(widths) for widths in self.spacing)

    @property
    def nodes(self) -> tuple[NDArray[np.float64], ...]:
        """The node coordinates along each axis."""
        return tuple(np.concatenate([[0.0], np.cumsum(widths)]) for widths in self.spacing)


@dataclass(frozen=True, eq=False)
class Connections:
    """Pairs of cells that exchange fluid. With `k` each cell's permeability along the axis,

    transmissibility = 1 / (1 / (k[0] * halves[0]) + 1 / (k[1] * halves[1])) + fixed.
    """

    pairs: NDArray[np.int64]  # (n, 2): cells' numbers in the order of `np.ravel`, the lower first
    axes: NDArray[np.int64]
    halves: NDArray[np.float64]  # (n, 2): area over distance to the face, times any multiplier
    fixed: NDArray[np.float64]


@dataclass(frozen=True)
class MapAxes:
    """On the map, in metres: a point on the grid's y axis, its origin, and one on its x axis."""

    points: tuple[float, ...]
    unit: str = "m"  # in which the deck gives them
    is_applied: bool = False  # the grid's own coordinates are the map's already

    def on_map(self, places: NDArray[np.float64]) -> NDArray[np.float64]:
        """The last axis holds x, y and the depth."""
        if self.is_applied:
            return places
        along_y, origin, along_x = np.reshape(self.points, (3, 2))
        axes = np.array([along_x, along_y]) - origin
        flat = origin + places[..., :2] @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
        return np.concatenate([flat, places[..., 2:]], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class CornerPointGrid(Grid):
    """Cells of any shape, as a deck gives them. `spacing` holds only their mean sizes.

    Attributes:
        faults: For each fault, the rows of `connections` that its MULTFLT multiplies. A row is
            listed once for each time that it is multiplied.
        regions: The deck's region arrays, such as FIPNUM.
        following_rock: The same rows and transmissibilities as `connections`, for a change of
            permeability: what EDIT only multiplied is in `halves`. `None` if that is no different.
    """

    corners: NDArray[np.float64]  # (*cells, 2, 2, 2, 3): the sides along i, j, k; x, y, depth
    pillars: NDArray[np.float64]  # (nx + 1, ny + 1, 2, 3): two points on each line of corners
    volumes: NDArray[np.float64]
    pore_multipliers: NDArray[np.float64]
    connections: Connections
    # These do not change the flow, so `compare=False` keeps them out of a case's fingerprint.
    faults: Mapping[str, NDArray[np.int64]] = field(default_factory=dict, compare=False)
    regions: Mapping[str, NDArray[np.int32]] = field(default_factory=dict, compare=False)
    following_rock: Connections | None = field(default=None, compare=False)
    map_axes: MapAxes | None = field(default=None, compare=False)
    net_to_gross: NDArray[np.float64] | None = field(default=None, compare=False)  # in the rock


@dataclass(frozen=True, eq=False)
class Rock:
    """Numbers or cell arrays. `permeability_y` and `permeability_z` default to `permeability`.

    The permeabilities and the porosity are those at the fluid's reference pressure. At another
    pressure they are multiplied by `exp(permeability_modulus * (p - reference_pressure))` and by
    `exp(compressibility * (p - reference_pressure))`.
    """

    permeability: float | NDArray[np.float64]
    porosity: float | NDArray[np.float64]
    permeability_y: float | NDArray[np.float64] | None = None
    permeability_z: float | NDArray[np.float64] | None = None
    active: bool | NDArray[np.bool_] = True
    permeability_modulus: float | NDArray[np.float64] = 0.0
    compressibility: float | NDArray[np.float64] = 0.0

    def permeability_along(self, axis: int) -> float | NDArray[np.float64]:
        given = (self.permeability, self.permeability_y, self.permeability_z)[axis]
        return self.permeability if given is None else given


@dataclass(frozen=True)
class Fluid:
    """A fluid of density `reference_density * exp(compressibility * (p - reference_pressure))`.

    A `table` has rows of pressure, density and viscosity in place of that law: see `from_table`.
    Either way, rates are volumes at `volume_factor` times `reference_density`. Beyond the table the
    density over the viscosity is held, unless the fluid `extrapolates` it, as a deck's does.
    """

    viscosity: float
    compressibility: float
    reference_density: float
    reference_pressure: float
    table: tuple[tuple[float, float, float], ...] | None = None
    volume_factor: float = 1.0
    extrapolates: bool = field(default=False, compare=False)

    @classmethod
    def from_table(
        cls, rows: Iterable[Sequence[float]], reference_density: float, reference_pressure: float
    ) -> "Fluid":
        """A fluid whose density, and density over viscosity, are linear between the rows.

        `viscosity` and `compressibility` get the table's values at the reference pressure, or at
        the nearer end of the table if that pressure lies outside it.
        """
        listed = [tuple(map(float, row)) for row in rows]
        check_fluid_table(listed)
        pressures, densities, viscosities = np.array(listed).T
        pressure = np.clip(reference_pressure, pressures[0], pressures[-1])
        density = np.interp(pressure, pressures, densities)
        viscosity = density / np.interp(pressure, pressures, densities / viscosities)
        touching = (pressures[:-1] <= pressure) & (pressure <= pressures[1:])  # two, at a row
        slope = np.mean((np.diff(densities) / np.diff(pressures))[touching])
        table = tuple((p, rho, mu) for p, rho, mu in listed)
        return cls(
            float(viscosity), float(slope / density), reference_density, reference_pressure, table
        )


def check_fluid_table(rows: Sequence[Sequence[float]]) -> None:
    if len(rows) < 2 or any(len(row) != 3 for row in rows):
        raise InputError("fluid.table: expected two or more rows of pressure, density, viscosity")
    table = np.array(rows, dtype=float)
    rises = np.diff(table, axis=0, prepend=-np.inf)
    for fault, bad in (
        ("a value is not finite", ~np.isfinite(table).all(axis=1)),
        ("the density and the viscosity must be positive", (table[:, 1:] <= 0).any(axis=1)),
        ("the pressure must be above that of the row before", rises[:, 0] <= 0),
        ("the density must not fall as the pressure rises", rises[:, 1] < 0),
    ):
        if bad.any():
            raise InputError(f"fluid.table.{np.argmax(bad)}: {fault}")


@dataclass(frozen=True)
class Schedule:
    """A value that changes in jumps: `values[n]` holds from `times[n]` on. `times[0]` is 0."""

    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class LinearPressure:
    """A pressure that is linear along an axis, from the box's lower face to its upper face."""

    axis: int
    lower: float
    upper: float


@dataclass(frozen=True)
class Hydrostatic:
    """A fluid at rest, with this pressure at this depth."""

    depth: float
    pressure: float


@dataclass(frozen=True)
class Source:
    """Volume per time at the reference density, positive into the rock, even over the cells."""

    cells: CellRange
    rate: float | Schedule


@dataclass(frozen=True)
class Tubing:
    """The pressure at `depth` in a well, for each pressure at its head and each size of its rate.

    It is linear between the entries, and beyond them.
    """

    depth: float
    rates: tuple[float, ...]
    head_pressures: tuple[float, ...]
    pressures: tuple[tuple[float, ...], ...]  # [head pressure][rate]

    def curve(self, head_pressure: float) -> NDArray[np.float64]:
        """The pressure at `depth`, for each of the rates."""
        return along_line(self.head_pressures, self.pressures, head_pressure)

    def head_pressure(self, rate: float, pressure: float) -> float:
        """From the pressure at `depth`."""
        pressures = along_line(self.rates, np.transpose(self.pressures), abs(rate))
        return float(along_line(pressures, self.head_pressures, pressure))


def along_line(places: ArrayLike, values: ArrayLike, place: float) -> NDArray[np.float64]:
    """Interpolate along the first axis, and extrapolate from the nearest two entries."""
    known, table = np.asarray(places, dtype=float), np.asarray(values, dtype=float)
    if len(known) == 1:
        return np.asarray(table[0])
    upper = int(np.clip(known.searchsorted(place), 1, len(known) - 1))
    share = (place - known[upper - 1]) / (known[upper] - known[upper - 1])
    return np.asarray((1 - share) * table[upper - 1] + share * table[upper])


@dataclass(frozen=True)
class ShutIn:
    """A well closes after a step that it ends unable to flow, or below `least_rate`.

    With a time tolerance, it closes when that has lasted for a day.

    Attributes:
        since: When it was last told to open. It does not stay closed from before then.
        stops: Fluid still passes between its cells when it is closed.
        by_potential: `least_rate` is for the rate at its pressure limit.
        test_interval: So long after it closed or was tested, it opens again if it can.
        tested_for: The reasons for closing after which it is tested.
    """

    since: float = 0.0
    stops: bool = False
    least_rate: float = 0.0
    by_potential: bool = False
    test_interval: float | None = None
    tested_for: tuple[Literal["pressure", "rate"], ...] = ("pressure", "rate")
    most_tests: int | None = None


@dataclass(frozen=True)
class WellControl:
    """From `time` on, the well holds either a `rate` or a bottom-hole `pressure`.

    Attributes:
        pressure_limit: With a rate: the least pressure of a producer, or the greatest of an
            injector. The well holds it instead, and stops where that would reverse its flow.
        rate_limit: With a pressure: the well holds a rate of this size instead of a larger one.
        role: With a pressure: the well stops rather than flow the other way.
        shut: With a rate of 0: no fluid passes between its cells through the well, either.
        index_factors: A factor on each cell's index. 0 closes the cell.
        uptime: The share of the time in which it flows. Its rates and limits are for that time.
        reservoir_rate_limit: On the size of its rate, as a volume at the rock's mean pressure.
        crossflow: `False` closes a cell for as long as it would flow against the well.
        group: The name of its group. If it `follows_group`, that may cut its rate.
        guide_rate: Its weight in the group. By default, the rate at its pressure limit.
        shut_in: Without one, a well that has stopped at its limit starts again once it can.
        head_pressure_limit: As `pressure_limit`, at the head of its `tubing`.
        non_darcy: For each cell, b in index / (1 + b * the size of the cell's rate).
    """

    time: float = 0.0
    rate: float | None = None
    pressure: float | None = None
    pressure_limit: float | None = None
    rate_limit: float | None = None
    role: WellRole | None = None
    shut: bool = False
    index_factors: tuple[float, ...] | None = None
    uptime: float = 1.0
    reservoir_rate_limit: float | None = None
    crossflow: bool = True
    group: str | None = None
    follows_group: bool = True
    guide_rate: float | None = None
    shut_in: ShutIn | None = None
    tubing: Tubing | None = None
    head_pressure_limit: float | None = None
    non_darcy: tuple[float, ...] | None = None


@dataclass(frozen=True)
class GroupControl:
    """From `time` on, the most that a group's producers give, and that its injectors take.

    Attributes:
        reservoir_production: As a volume at the rock's mean pressure; `reservoir_injection` too.
        reinjection: The most that it injects, as a share of what it produces.
        uptime: A factor on that of its wells. Its own limits are for the time in which it runs.
        independent: The roles in which no group above it cuts its wells' rates.
    """

    time: float = 0.0
    production: float | None = None
    injection: float | None = None
    reservoir_production: float | None = None
    reservoir_injection: float | None = None
    reinjection: float | None = None
    uptime: float = 1.0
    parent: str | None = None
    independent: tuple[WellRole, ...] = ()


@dataclass(frozen=True)
class Group:
    """Wells, and other groups, that share a target. The first of its controls starts at time 0."""

    name: str
    controls: tuple[GroupControl, ...] = (GroupControl(),)


@dataclass(frozen=True)
class Completion:
    """How a well passes through one cell, from which Peaceman's formula gives the cell's index."""

    axis: int
    radius: float
    skin: float = 0.0
    net_to_gross: float = 1.0  # which the rock's horizontal permeabilities hold as a factor
    equivalent_radius: float | None = None  # in place of Peaceman's


@dataclass(frozen=True)
class RockIndices:
    """The indices that a well had when it was made, and which of them came from the rock."""

    indices: tuple[float, ...]
    completions: tuple[Completion | None, ...]  # None for an index that was given


@dataclass(frozen=True)
class Well:
    """A well through a straight row of cells, or through any cells in their order along it.

    It is vertical if it has one cell. The first of its controls starts at time 0.

    Attributes:
        indices: For each cell, rate times viscosity over drawdown, in place of Peaceman's.
        datum_depth: Where its pressure is given and reported, with gravity. By default, the depth
            of its first cell's centre.
        from_rock: While `indices` are those that it holds, the ones that came from the rock are
            worked out anew from the model's. A cell has an entry for each way it is completed.
        storage: Wellbore storage: the volume that its bore takes up for a unit of pressure.
    """

    name: str
    cells: CellRange | CellList
    radius: float
    controls: tuple[WellControl, ...]
    skin: float = 0.0
    indices: tuple[float, ...] | None = None
    datum_depth: float | None = None
    from_rock: RockIndices | None = field(default=None, compare=False, repr=False)
    storage: float = 0.0


@dataclass(frozen=True)
class Aquifer:
    """Water beyond the grid, known by its influence function.

    Attributes:
        shares: Each cell's weight in its productivity.
        pressures: The aquifer's at time 0, at the depth of each cell.
        drops: The fall of the pressure in the cells that draws a constant unit rate from it, at
            each of the `times`. It is linear between them, and beyond them.
    """

    cells: CellList
    shares: tuple[float, ...]
    pressures: tuple[float, ...]
    times: tuple[float, ...]
    drops: tuple[float, ...]


@dataclass(frozen=True)
class OpenFace:
    """One side of some cells, across `axis`, which is held at a pressure.

    Attributes:
        halves: Each cell's transmissibility to that side, over its permeability.
        pressures: The side's, at the depth of each cell.
        rises: From each time on, what is added to them; `None` closes it. The first time is 0.
    """

    cells: CellList
    axis: int
    halves: tuple[float, ...]
    pressures: tuple[float, ...]
    rises: tuple[tuple[float, float | None], ...] = ((0.0, 0.0),)


@dataclass(frozen=True)
class Fracture:
    """A rectangle of cell faces (a segment in 2-D) between two grid nodes, `lower <= upper`."""

    lower: tuple[int, ...]
    upper: tuple[int, ...]
    aperture: float
    permeability: float
    porosity: float = 1.0


@dataclass(frozen=True)
class Wording:
    """The terms of a model's source, in which messages speak of it."""

    table: str = "fluid.table"
    pressure_unit: str = "Pa"
    pascals: float = 1.0  # in that unit

    def below_zero(self, pressure: float) -> str:
        return (
            f"a pressure is below zero ({pressure / self.pascals:.3g} {self.pressure_unit}); the "
            "rates are more than this rock can deliver"
        )

    def off_table(self, pressure: float, low: float, high: float) -> str:
        digits = 3 if self.pascals == 1 else 5
        found, first, last = (f"{p / self.pascals:.{digits}g}" for p in (pressure, low, high))
        return (
            f"a pressure of {found} {self.pressure_unit} lies outside {self.table}, which covers "
            f"{first} to {last} {self.pressure_unit}. Add rows to the table."
        )


@dataclass(frozen=True, eq=False)
class FlowModel:
    """Everything that defines a flow. `boundary` maps names in `FACES` to their pressures."""

    grid: Grid
    rock: Rock
    fluid: Fluid
    initial_pressure: float | LinearPressure | Hydrostatic | NDArray[np.float64]
    step_sizes: tuple[float, ...]
    boundary: Mapping[str, float | Schedule] = field(default_factory=dict)
    sources: tuple[Source, ...] = ()
    wells: tuple[Well, ...] = ()
    fractures: tuple[Fracture, ...] = ()
    probes: Mapping[str, CellRange] = field(default_factory=dict)  # mean pressures to report
    scheme: Scheme = "elements"
    gravity: float = 0.0  # the acceleration along z
    # None takes each step as given. A run's checkpoint records it, so a fingerprint need not.
    time_tolerance: float | None = field(default=None, compare=False)
    # Where steps are divided: the longest part from each time on, and the first after some times.
    step_limits: Schedule | None = field(default=None, compare=False)
    first_steps: Mapping[float, float] = field(default_factory=dict, compare=False)
    groups: tuple[Group, ...] = ()
    wording: Wording = field(default=Wording(), compare=False)
    outside: tuple[Aquifer | OpenFace, ...] = ()

    @property
    def driven_cells(self) -> list[CellIndex]:
        """The cells of each source, then of each well, then of each of `outside`."""
        driven: list[Source | Well | Aquifer | OpenFace]
        driven = [*self.sources, *self.wells, *self.outside]
        return [cell_index(each.cells, self.grid) for each in driven]


def is_range(cells: CellRange | CellList) -> "TypeIs[CellRange]":
    return bool(cells) and isinstance(cells[0], slice)


def cell_index(cells: CellRange | CellList, grid: Grid) -> CellIndex:
    if not is_range(cells):
        return tuple(np.array(cells, dtype=np.int64).reshape(-1, grid.dim).T)
    ranges = (np.arange(count)[part] for count, part in zip(grid.cells, cells, strict=True))
    return tuple(indices.ravel() for indices in np.meshgrid(*ranges, indexing="ij"))
