"""A deck's sources and open boundaries: SOURCE, and BCCON with BCPROP."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.syntax import Record, cell_index, choice, whole_number
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.faces import Faces, initial_pressures
from cem_dolfinx.case.messages import located, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel, OpenFace, Schedule, Source
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.hydrostatics import pressure_below

type Cell = tuple[int, ...]


class BoundaryReader:
    """Construction reads the `events`: each has its time, its keyword and its record."""

    def __init__(
        self, deck: Deck, model: FlowModel, events: Iterable[tuple[float, str, Record]]
    ) -> None:
        self._deck, self._model = deck, model
        self._units = units = Units.of(deck.unit_system)
        density = model.fluid.reference_density * model.fluid.volume_factor
        self._rate_unit = units.density * units.length**3 / units.time / density  # of a mass
        self._faces: dict[int, list[Faces]] = defaultdict(list)
        # By cell, by what feeds it, and by time.
        self._rates: dict[Cell, dict[object, dict[float, float]]] = defaultdict(dict)
        # By boundary and by time. A pressure of 0 stands for the cells' first, and None for closed.
        self._pressures: dict[int, dict[float, float | None]] = defaultdict(lambda: {0.0: None})
        self._components: dict[int, str] = {}
        for time, keyword, record in events:
            if keyword == "BCPROP" and not self._faces:
                self._read_faces()
            with located(f"{record.place}: {keyword}"):
                (self._read_source if keyword == "SOURCE" else self._read_condition)(time, record)

    def sources(self) -> Iterator[Source]:
        for cell, feeds in self._rates.items():
            times = sorted({0.0}.union(*feeds.values()))
            rates = np.zeros(len(times))
            for feed in feeds.values():
                rates += np.array([0.0, *feed.values()])[np.searchsorted([*feed], times, "right")]
            if rates.any():
                box = tuple(slice(index, index + 1) for index in cell)
                yield Source(box, Schedule(tuple(times), tuple(rates.tolist())))

    def open_faces(self) -> Iterator[OpenFace]:
        for number, held in self._pressures.items():
            first = next((pressure for pressure in held.values() if pressure), None)
            for faces in self._faces[number]:
                if first is not None:
                    rises = tuple((t, p - first if p else None) for t, p in held.items())
                    yield self._open_face(faces, first, rises)
                if 0 in held.values():
                    rises = tuple((t, 0.0 if p == 0 else None) for t, p in held.items())
                    yield self._open_face(faces, None, rises)

    def _open_face(
        self, faces: Faces, pressure: float | None, rises: tuple[tuple[float, float | None], ...]
    ) -> OpenFace:
        """As in OPM Flow, the pressure holds at each face's centre, whatever its depth; and the
        cell's multiplier for that side counts, but its net-to-gross does not."""
        model, cells = self._model, faces.cells
        assert isinstance(model.grid, CornerPointGrid)
        areas, ways = faces.geometry(model)
        name = "MULT" + "XYZ"[faces.axis] + "-" * (1 - faces.side)
        halves = hexahedra.area_over_distance(areas, ways)
        halves *= self._deck.array(name, model.grid.cells)[cells]
        if faces.axis < 2 and (net := model.grid.net_to_gross) is not None:
            halves /= np.where(net[cells] > 0, net[cells], 1.0)
        at_faces = initial_pressures(model, cells) if pressure is None else pressure
        pressures = pressure_below(model.fluid, at_faces, -model.gravity * ways[:, 2])
        columns = tuple(halves.tolist()), tuple(pressures.tolist())
        return OpenFace(faces.listed, faces.axis, *columns, rises)

    def _read_faces(self) -> None:
        taken: set[tuple[int, int, Cell]] = set()
        for record in self._deck.records("BCCON"):
            with located(f"{record.place}: BCCON"):
                faces = Faces.read(record, self._model).uncovered()
                own = {(faces.axis, faces.side, cell) for cell in faces.listed}
                if own & taken:
                    raise InputError("an earlier record has some of these faces")
                taken |= own
                self._faces[whole_number(record.items(1)[0])] += [faces] * bool(own)
            if not own:
                warn(f"{record.place}: BCCON: none of these faces is on the active cells' boundary")

    def _read_source(self, time: float, record: Record) -> None:
        *place, component = record.items(4)
        cell = cell_index(place, self._model.grid.cells)
        choice(component or "NONE", "WATER")
        if np.asarray(self._model.rock.active)[cell]:
            rate = (record.numbers(5, start=4)[0] or 0.0) * self._rate_unit
            self._rates[cell].setdefault("SOURCE", {})[time] = rate
        else:
            warn(f"{record.place}: SOURCE is passed over: its cell is inactive")

    def _read_condition(self, time: float, record: Record) -> None:
        index, kind, component = record.items(3)
        if (number := whole_number(index)) not in self._faces:
            raise InputError(f"no BCCON defines boundary {number}")
        kind = choice(kind, "NONE", "CLOSED", "RATE", "DIRICHLET", "FREE")
        others = () if kind in ("RATE", "DIRICHLET") else ("NONE",)
        component = choice(component or "NONE", "WATER", *others)
        if self._components.setdefault(number, component) != component:
            warn(
                f"{record.place}: BCPROP replaces the condition on boundary {number}. OPM Flow "
                "differs: it keeps the first one, since item 3 is another."
            )
        flux, pressure = record.numbers(5, start=3)
        if kind == "DIRICHLET" and pressure is not None and pressure <= 0:
            raise InputError("item 5: the pressure is not positive")
        held = {"FREE": 0.0, "DIRICHLET": (pressure or 0.0) * self._units.pressure}.get(kind)
        self._pressures[number][time] = held
        inflow = -(flux or 0.0) * (kind == "RATE") * self._rate_unit / self._units.length**2
        for faces in self._faces[number]:
            if held == 0 and faces.axis == 2 and self._model.gravity:
                warn(
                    f"{record.place}: BCPROP: as in OPM Flow, a top or a bottom holds the first "
                    "pressure of its cell's centre, so water at rest starts to flow"
                )
            areas = np.linalg.norm(faces.geometry(self._model)[0], axis=1)
            for cell, area in zip(faces.listed, areas.tolist(), strict=True):
                self._rates[cell].setdefault((faces.axis, faces.side), {})[time] = inflow * area
