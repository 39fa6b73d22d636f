"""What a deck asks of a well: WCONPROD, WCONINJE, their history forms, and WELTARG."""

from dataclasses import dataclass, field

from cem_dolfinx.case.eclipse.syntax import Record, choice, whole_number
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.items import is_yes, not_negative, positive, refuse_items
from cem_dolfinx.case.eclipse.whole.sections import Phase
from cem_dolfinx.case.messages import warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import UNLIMITED_INJECTION, WellControl, WellRole

ATMOSPHERE = 101325.0
RATE_MODES = ("ORAT", "WRAT", "GRAT", "LRAT")
PRODUCED = {"WATER": ("WRAT", "LRAT"), "GAS": ("GRAT",)}


def rate_unit(phase: Phase, units: Units) -> float:
    return (units.gas_volume if phase == "GAS" else units.volume) / units.time


@dataclass
class Targets:
    """A well's limits in one role, in SI units. It holds whichever of them binds."""

    role: WellRole
    mode: str | None = None
    is_history: bool = False
    is_new_role: bool = False
    rates: dict[str, float] = field(default_factory=dict)  # by the name of their mode
    pressure: float | None = None
    reservoir_rate: float | None = None
    head_pressure: float | None = None
    table: int = 0  # of its tubing, or none
    lift: float = 0.0  # its place on that table's last axis
    last_rate: float | None = None  # of an injector, for a history record that gives none

    def control(self) -> WellControl:
        """Without its limits on the reservoir rate and the tubing head."""
        if self.rates:
            rate = min(self.rates.values()) * (1 if self.role == "injector" else -1)
            return WellControl(rate=rate + 0.0, pressure_limit=self.pressure, role=self.role)
        if self.pressure is None and self.mode == "BHP":
            raise InputError("an open injector has neither a rate nor a pressure")
        pressure = UNLIMITED_INJECTION if self.pressure is None else self.pressure
        return WellControl(pressure=pressure, role=self.role)

    def observe(self, mode: str, default_limit: float | None, table: str | None) -> None:
        """Only a limit on the pressure that WELTARG set under such a control stays."""
        if mode != "BHP" and (not self.is_history or self.mode == "BHP"):
            self.pressure = default_limit
        self.mode, self.is_history, self.reservoir_rate, self.head_pressure = mode, True, None, None
        self.table = self.table if table is None else whole_number(table, 0)


class TargetReader:
    """Each method changes a well's targets by one record."""

    def __init__(self, phase: Phase, has_water: bool, units: Units) -> None:
        self._phase, self._bar = phase, units.pressure
        self._rate_unit, self._voidage_unit = rate_unit(phase, units), units.volume / units.time
        self._idle_modes = PRODUCED["WATER"] if has_water and phase == "GAS" else ()
        self._is_field = units == Units.of("FIELD")
        self._history_mode: str | None = None

    def produce(self, targets: Targets, record: Record) -> None:
        _, status, given_mode, *_, table = record.items(11)
        *rates, voidage, pressure, head, _, lift = record.numbers(12, start=3)
        given = dict(zip(RATE_MODES, rates, strict=True))
        mode = choice(given_mode, "BHP", *RATE_MODES, "RESV", "THP", "GRUP")
        refuse_items(record, range(13, 21))
        if choice(status, "OPEN", "STOP", "SHUT") == "OPEN":
            if mode in RATE_MODES:
                self._check_phase(mode, record)
            _require_target(mode, given | {"RESV": voidage, "BHP": 0, "THP": head or None}, 4)
        present = *PRODUCED[self._phase], *self._idle_modes
        if absent := [name for name, rate in given.items() if rate and name not in present]:
            warn(
                f"{record.place}: WCONPROD: the deck has no phase for {absent[0]}, so that limit "
                "never binds. OPM Flow differs: it may lose the well's other limits."
            )
        self._predict(targets, mode, voidage, head, table)
        targets.rates = {
            name: not_negative(rate, self._rate_unit)
            for name in PRODUCED[self._phase]
            if (rate := given[name]) is not None
        }
        targets.pressure = ATMOSPHERE if pressure is None else not_negative(pressure, self._bar)
        targets.lift = lift or 0.0

    def produce_as_observed(self, targets: Targets, record: Record) -> None:
        if (given_mode := self._history_mode or record.items(3)[2]) is None:
            raise InputError("the control (item 3) is missing")
        mode = choice(given_mode, *PRODUCED[self._phase], "RESV", "BHP")
        oil, water, gas = (rate or 0.0 for rate in record.numbers(6, start=3))
        lift, _, pressure = record.numbers(10, start=7)
        own = gas if self._phase == "GAS" else water
        if mode == "RESV" and oil + water + gas != own:
            raise InputError("RESV counts an observed rate of a phase that cannot flow here")
        if mode == "BHP":
            if pressure is None and not (targets.is_history and targets.mode == "BHP"):
                raise InputError("the control is BHP, but item 10 gives no pressure")
            if targets.is_new_role:
                warn(
                    f"{record.place}: WCONHIST: the well holds its observed pressure. OPM Flow "
                    "differs: it takes 1 atm for a well that was an injector."
                )
            targets.rates = {}
            targets.pressure = not_negative(pressure, self._bar) or targets.pressure
        else:  # with one phase, the observed reservoir volume is that of the observed rate
            name = PRODUCED[self._phase][0] if mode == "RESV" else mode
            rate = oil + water if mode == "LRAT" else own
            targets.rates = {name: not_negative(rate, self._rate_unit)}
        targets.lift = targets.lift if lift is None else lift
        targets.observe(mode, ATMOSPHERE, record.items(7)[6])

    def choose_history_mode(self, record: Record) -> None:
        given, ends_run = record.items(2)
        mode = choice(given, "NONE", *PRODUCED[self._phase], "RESV", "BHP")
        if is_yes(ends_run, default=False):
            raise InputError("ending the run (item 2) is not supported")
        self._history_mode = None if mode == "NONE" else mode

    def inject(self, targets: Targets, record: Record) -> None:
        _, _, status, given_mode, *_, table = record.items(9)
        rate, voidage, pressure, head = record.numbers(8, start=4)
        mode = choice(given_mode, "RATE", "BHP", "RESV", "THP", "GRUP")
        if choice(status, "OPEN", "STOP", "SHUT") == "OPEN":
            _require_target(mode, {"RATE": rate, "RESV": voidage, "BHP": 0, "THP": head or None}, 5)
        self._predict(targets, mode, voidage, head, table)
        targets.rates = {} if rate is None else {"RATE": not_negative(rate, self._rate_unit)}
        targets.last_rate = targets.rates.get("RATE", targets.last_rate)
        targets.pressure = not_negative(pressure, self._bar)

    def inject_as_observed(self, targets: Targets, record: Record) -> None:
        items, (rate, pressure) = record.items(12), record.numbers(5, start=3)
        if rate is not None:
            targets.last_rate = not_negative(rate, self._rate_unit)
        if (mode := choice(items[11], "RATE", "BHP")) == "BHP":
            if pressure is None:
                raise InputError("the control is BHP, but item 5 gives no pressure")
            targets.pressure = not_negative(pressure, self._bar)
        if (mode == "BHP" and targets.rates) or targets.reservoir_rate is not None:
            warn(
                f"{record.place}: WCONINJH: the well holds what was observed. OPM Flow differs: "
                "it keeps the rate of the control before as a limit."
            )
        targets.rates = {} if mode == "BHP" else {"RATE": targets.last_rate or 0.0}
        targets.observe(mode, None, items[6])

    def retarget(self, targets: Targets, record: Record) -> None:
        _, given_mode, text = record.items(3)
        (value,), own = record.numbers(3, start=2), PRODUCED[self._phase]
        if given_mode is None or value is None:
            raise InputError("the control or its value is missing")
        mode = choice(given_mode, "BHP", *RATE_MODES, "RESV", "THP", "VFP", "LIFT")
        limits = {"RESV": targets.reservoir_rate, "THP": targets.head_pressure}
        if targets.role == "injector":
            if mode in RATE_MODES and mode != own[0]:
                raise InputError(f"the rate of this injector is {own[0]}, not {mode}")
            if (limits | {own[0]: targets.rates.get("RATE")}).get(mode, 0.0) is None:
                warn(
                    f"{record.place}: WELTARG: {mode} now limits the injector. OPM Flow differs: "
                    "it passes over a limit that WCONINJE did not give."
                )
        elif (
            self._is_field
            and (limits | {m: targets.rates.get(m) for m in own}).get(mode, 0) is None
        ):
            warn(
                f"{record.place}: WELTARG: {mode} is in FIELD units. OPM Flow differs: it takes "
                "metric ones for a limit that WCONPROD did not give."
            )
        if targets.is_history and mode in limits:
            raise InputError(f"a limit on {mode} is not supported under a history control")
        if mode == "BHP":
            targets.pressure = not_negative(value, self._bar)
        elif mode == "THP":
            targets.head_pressure = positive(value, self._bar)
        elif mode == "RESV":
            targets.reservoir_rate = not_negative(value, self._voidage_unit)
        elif mode == "VFP":
            targets.table = whole_number(text, 0)
        elif mode == "LIFT":
            targets.lift = value
        elif targets.role == "injector":
            targets.rates["RATE"] = targets.last_rate = not_negative(value, self._rate_unit)
        elif mode in own:
            targets.rates[mode] = not_negative(value, self._rate_unit)

    def _predict(
        self,
        targets: Targets,
        mode: str,
        voidage: float | None,
        head: float | None,
        table: str | None,
    ) -> None:
        targets.mode, targets.is_history, targets.table = mode, False, whole_number(table or "0", 0)
        targets.reservoir_rate = not_negative(voidage, self._voidage_unit)
        targets.head_pressure = positive(head, self._bar)

    def _check_phase(self, mode: str, record: Record) -> None:
        if mode in self._idle_modes:
            warn(
                f"{record.place}: WCONPROD: no water can flow, so {mode} never binds and the well "
                "holds its other limits. OPM Flow differs: it starts with water in the well."
            )
        elif mode not in PRODUCED[self._phase]:
            raise InputError(
                f"the control is {mode}, but the deck has no such phase; "
                f"use {PRODUCED[self._phase][0]} or BHP"
            )


def _require_target(mode: str, given: dict[str, float | None], first_item: int) -> None:
    if given.get(mode, 0.0) is None:
        item = first_item + list(given).index(mode)
        raise InputError(f"the control is {mode}, but item {item} gives no target")
