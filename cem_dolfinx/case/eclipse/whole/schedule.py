"""The wells and the report steps of a deck's SCHEDULE section."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.syntax import Record, Statement, cell_index, choice, whole_number
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.completions import CompletionReader, Connections, place_or_any
from cem_dolfinx.case.eclipse.whole.groups import FIELD, GroupReader
from cem_dolfinx.case.eclipse.whole.items import is_yes, not_negative, positive, uptime
from cem_dolfinx.case.eclipse.whole.names import WellNames
from cem_dolfinx.case.eclipse.whole.properties import Properties
from cem_dolfinx.case.eclipse.whole.sections import Phase, more_phases
from cem_dolfinx.case.eclipse.whole.shut_ins import with_economic_limit, with_tests
from cem_dolfinx.case.eclipse.whole.steps import ReportSteps
from cem_dolfinx.case.eclipse.whole.targets import TargetReader, Targets, rate_unit
from cem_dolfinx.case.eclipse.whole.tubing import KEYWORDS, TubingTables
from cem_dolfinx.case.eclipse.whole.wells import DeckWell
from cem_dolfinx.case.messages import located, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, Rock, Well, WellRole

_STATUSES = "OPEN", "STOP", "SHUT"


class ScheduleReader:
    """Construction reads the section."""

    def __init__(
        self, deck: Deck, phase: Phase, grid: CornerPointGrid, rock: Rock, properties: Properties
    ) -> None:
        self._deck, self._phase, self._grid, self._properties = deck, phase, grid, properties
        self._units = units = Units.of(deck.unit_system)
        net = deck.array("NTG", grid.cells)
        self._completions = CompletionReader(
            grid, rock, net, units, properties.mobility_in_table, phase == "GAS"
        )
        self._targets = targets = TargetReader(phase, properties.has_idle_water, units)
        self._wells: dict[str, DeckWell] = {}
        self._names = WellNames(self._wells)
        self._changed: dict[str, DeckWell] = {}  # since the last step
        self._orders: list[Statement] = []  # they act wherever they stand in their step
        self._named: set[tuple[str, str]] = set()
        self._tables = TubingTables(phase, deck.unit_system or "METRIC")
        self.boundary_events: list[tuple[float, str, Record]] = []
        self.groups = groups = GroupReader(phase, units)
        self.steps = steps = ReportSteps(units.time)
        self._readers: dict[str, Callable[[Record], None]] = {
            "START": steps.read_start,
            "TSTEP": steps.read_sizes,
            "DATES": steps.read_date,
            "TUNING": steps.read_tuning,
            "NEXTSTEP": steps.read_next_step,
            "NEXT": steps.read_next_step,
            "WELSPECS": self._specify,
            "WLIST": self._names.read_list,
            "WHISTCTL": targets.choose_history_mode,
            "GRUPTREE": groups.read_tree,
            "GCONPROD": groups.read_production,
            "GCONINJE": groups.read_injection,
            "GEFAC": groups.read_uptime,
        }
        self._well_readers: dict[str, Callable[[DeckWell, Record], None]] = {
            "COMPDAT": lambda well, record: self._completions.add(well.connections, record),
            "COMPLUMP": _lump,
            "WPIMULT": _multiply,
            "WELOPEN": _switch,
            "WCONPROD": partial(self._control, "producer", targets.produce),
            "WCONHIST": partial(self._control, "producer", targets.produce_as_observed),
            "WCONINJE": partial(self._control, "injector", targets.inject),
            "WCONINJH": partial(self._control, "injector", targets.inject_as_observed),
            "WELTARG": self._retarget,
            "WEFAC": _set_uptime,
            "WGRUPCON": self._guide,
            "WECON": self._limit_economically,
            "WTEST": self._test,
            "WDFAC": self._set_d_factor,
        }
        for statement in deck.statements:
            if statement.keyword in ("TSTEP", "DATES") and statement.records:
                self._close_period(statement)
            self._read(statement)
        if not steps.sizes:
            raise InputError("the deck has no SCHEDULE section with TSTEP or DATES")

    def wells(self) -> Iterator[Well]:
        for well in self._wells.values():
            yield well.finished(self._default_depth(well))

    def _read(self, statement: Statement) -> None:
        keyword = statement.keyword
        if keyword == "COMPORD":
            self._orders.append(statement)
        elif keyword in ("SOURCE", "BCPROP"):
            self.boundary_events += [(self.steps.time, keyword, r) for r in statement.records]
        elif keyword in KEYWORDS.values():
            self._tables.add(statement)
            self._changed |= self._wells
        for record in statement.records[: 1 if keyword == "TUNING" else None]:
            if keyword in self._readers:
                with located(f"{record.place}: {keyword}"):
                    self._readers[keyword](record)
            elif keyword in self._well_readers:
                with located(f"{record.place}: {keyword}"):
                    for well in self._meant(record):
                        with located(f"well {well.name!r}"):
                            self._well_readers[keyword](well, record)
        for well in self._changed.values() if keyword == "COMPDAT" else ():
            well.first_cells = well.first_cells or tuple(well.connections.by_cell)

    def _meant(self, record: Record) -> list[DeckWell]:
        wells = {name: self._wells[name] for name in self._names.matching(record.items(1)[0])}
        self._changed |= wells
        return list(wells.values())

    def _close_period(self, statement: Statement) -> None:
        time = self.steps.time
        for order in self._orders:
            for record in order.records:
                with located(f"{record.place}: COMPORD"):
                    self._order(record, is_first=order is self._orders[0])
        self._orders.clear()
        for name, well in self._changed.items():
            with located(f"{statement.place}: {statement.keyword}: well {name!r}"):
                well.close_period(time, time / self._units.time, self._tables)
        self.groups.close_period(time)
        for name, well in self._wells.items():
            is_shared = self.groups.is_limited(well.settings.group, well.role)
            with located(f"{statement.place}: {statement.keyword}"):
                well.require_limit(is_shared)
            groups = self.groups.cutting(well.settings.group, well.role)
            for remark in well.differences_from_opm(time, groups, self._properties.has_idle_water):
                if (name, remark) not in self._named:
                    self._named.add((name, remark))
                    warn(f"well {name!r} {remark}")
        self._changed = {}

    def _order(self, record: Record, *, is_first: bool) -> None:
        order = choice(record.items(2)[1], "TRACK", "DEPTH", "INPUT")
        for well in self._meant(record):
            if well.specified_at == self.steps.time:
                depth, well.connections.order = self._default_depth(well), order
                if not is_first and well.datum_depth is None and depth != self._default_depth(well):
                    warn(
                        f"{record.place}: COMPORD moves the datum of well {well.name!r}. OPM Flow "
                        "differs: it reads only the first COMPORD of a step."
                    )
            elif order != well.connections.order and well.datum_depth is None:
                warn(
                    f"{record.place}: COMPORD is passed over for well {well.name!r}, as in OPM "
                    "Flow, since it comes in a later step than its WELSPECS"
                )

    def _default_depth(self, well: DeckWell) -> float | None:
        if not well.first_cells:
            return None
        return self._completions.first_depth(well.first_cells, well.head, well.connections.order)

    def _default_anew(self, well: DeckWell, record: Record) -> None:
        """A further WELSPECS takes the default datum from all connections so far."""
        anew = replace(well, first_cells=tuple(well.connections.by_cell))
        if not well.has_flowed:
            well.first_cells = anew.first_cells
        elif self._default_depth(anew) != self._default_depth(well):
            warn(
                f"{record.place}: WELSPECS: well {well.name!r} keeps its datum. OPM Flow differs: "
                "it moves it to the present first connection. Give the depth in item 5."
            )

    def _specify(self, record: Record) -> None:
        name, group, i, j, _, _, _, inflow, closing, crossflow, table, _, region = record.items(13)
        if name is None or not name.isprintable():
            raise InputError("the well's name is missing, or cannot be printed")
        with located(f"well {name!r}"):
            choice(inflow, "STD", "NO")
            self.groups.add(group := group or FIELD)
            if number := place_or_any(table):
                self._properties.require_same_fluid(number)
            (given,) = record.numbers(5, start=4)
            depth = None if given is None or given < 0 else given * self._units.length
            if name not in self._wells and not self._names.is_pattern(name):
                head = cell_index([i, j, "1"], self._grid.cells)[:2]
                self._wells[name] = DeckWell(name, head, Connections(head), depth, self.steps.time)
            for well in self._meant(record):
                present = (
                    self._default_depth(well) if well.datum_depth is None else well.datum_depth
                )
                if depth not in (None, present) and well.has_flowed:
                    raise InputError("a change of its datum depth is not supported once it is open")
                well.datum_depth = well.datum_depth if depth is None else depth
                if well.datum_depth is None:
                    self._default_anew(well, record)
                well.has_own_region = region not in (None, "0")
                may_cross = is_yes(crossflow, default=True)
                well.settings = replace(well.settings, group=group, crossflow=may_cross)
                well.shut_in = replace(
                    well.shut_in, stops=choice(closing, "SHUT", "STOP") == "STOP"
                )
                old = well.connections.head
                column = [item or str(n + 1) for item, n in zip((i, j), old, strict=True)]
                well.connections.head = cell_index([*column, "1"], self._grid.cells)[:2]

    def _control(
        self,
        role: WellRole,
        read: Callable[[Targets, Record], None],
        well: DeckWell,
        record: Record,
    ) -> None:
        _, second, third = record.items(3)
        if role == "injector" and (second or "").upper()[:3] != self._phase[:3]:
            raise more_phases(self._deck, f"{(second or 'nothing').upper()} is injected")
        read(well.targets_as(role), record)
        well.set_status(choice(third if role == "injector" else second, *_STATUSES))

    def _retarget(self, well: DeckWell, record: Record) -> None:
        if well.role is None:
            warn(f"{record.place}: WELTARG is passed over: well {well.name!r} has no control yet")
        elif (record.items(2)[1] or "").upper() == "GUID":
            guide = not_negative(record.numbers(3, start=2)[0], rate_unit(self._phase, self._units))
            well.settings = replace(well.settings, guide_rate=guide or None)
        else:
            self._targets.retarget(well.targets_as(well.role), record)

    def _guide(self, well: DeckWell, record: Record) -> None:
        _, available, _, phase = record.items(4)
        (given,), (scale,) = record.numbers(3, start=2), record.numbers(5, start=4)
        guide = positive(given, rate_unit(self._phase, self._units) * (scale or 1.0))
        if guide is not None:
            choice(phase, *(("GAS",) if self._phase == "GAS" else ("WAT", "LIQ")), "RAT")
        elif scale not in (None, 1):
            raise InputError("a scaling factor (item 5) without a guide rate is not supported")
        if scale not in (None, 1):
            warn(f"{record.place}: WGRUPCON: item 5 scales the guide rate. OPM Flow differs.")
        follows = is_yes(available, default=True)
        well.settings = replace(well.settings, follows_group=follows, guide_rate=guide)

    def _limit_economically(self, well: DeckWell, record: Record) -> None:
        well.shut_in = with_economic_limit(well.shut_in, record, self._phase, self._units)

    def _test(self, well: DeckWell, record: Record) -> None:
        well.shut_in = with_tests(well.shut_in, record, self._units)

    def _set_d_factor(self, well: DeckWell, record: Record) -> None:
        given = not_negative(record.numbers(2, start=1)[0], 1.0)
        well.connections.d_factor = self._completions.d_factor(given)
        for connection in well.connections.by_cell.values():
            connection.d_factor = 0.0


def _set_uptime(well: DeckWell, record: Record) -> None:
    well.settings = replace(well.settings, uptime=uptime(record))


def _switch(well: DeckWell, record: Record) -> None:
    _, given, *cells = record.items(7)
    status = choice(given, *_STATUSES)
    if not any(cells):
        well.set_status(status)
        return
    if all(item is None or item.startswith("-") for item in cells):
        warn(
            f"{record.place}: WELOPEN: with negative numbers it acts on the connections of well "
            f"{well.name!r}, as in OPM Flow. Leave them out to act on the well itself."
        )
    for connection in well.connections.chosen(cells):
        connection.is_open = status == "OPEN"


def _lump(well: DeckWell, record: Record) -> None:
    _, *places, number = record.items(6)
    i, j, top, bottom = map(place_or_any, places)
    for connection in well.connections.within((i, j, top, None), (i, j, bottom, None)):
        connection.number = whole_number(number)


def _multiply(well: DeckWell, record: Record) -> None:
    """Of the factors for a whole well, only the last in a report step counts."""
    cells, (given,) = record.items(7)[2:], record.numbers(2, start=1)
    if (factor := 1.0 if given is None else given) < 0:
        raise InputError("the factor is negative")
    if all(item is None or item.startswith("-") for item in cells):
        well.whole_factor = factor
        return
    for connection in well.connections.chosen(cells):
        connection.factor *= factor
