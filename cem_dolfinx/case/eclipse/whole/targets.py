"""What a deck asks of a well: WCONPROD, WCONINJE, their history forms, and WELTARG."""

from dataclasses import dataclass, field

from cem_dolfinx.case.eclipse.syntax import Record, choice
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.sections import Phase
from cem_dolfinx.case.messages import warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import WellControl, WellRole

ATMOSPHERE = 101325.0
RATE_MODES = ("ORAT", "WRAT", "GRAT", "LRAT")
PRODUCED = {"WATER": ("WRAT", "LRAT"), "GAS": ("GRAT",)}


@dataclass
class Targets:
    """A well's limits in one role, in SI units. It holds whichever of them binds."""

    role: WellRole
    mode: str | None = None
    is_history: bool = False
    rates: dict[str, float] = field(default_factory=dict)  # by the name of their mode
    pressure: float | None = None
    last_rate: float | None = None  # of an injector, for a history record that gives none

    def control(self) -> WellControl:
        if self.rates:
            rate = min(self.rates.values()) * (1 if self.role == "injector" else -1)
            return WellControl(rate=rate + 0.0, pressure_limit=self.pressure, role=self.role)
        if self.pressure is None:
            raise InputError("an open injector has neither a rate nor a pressure")
        return WellControl(pressure=self.pressure, role=self.role)


class TargetReader:
    """Each method changes a well's targets by one record."""

    def __init__(self, phase: Phase, has_water: bool, units: Units) -> None:
        self._phase, self._pressure_unit = phase, units.pressure
        self._rate_unit = (units.gas_volume if phase == "GAS" else units.volume) / units.time
        self._idle_modes = PRODUCED["WATER"] if has_water and phase == "GAS" else ()
        self._history_mode: str | None = None

    def produce(self, targets: Targets, record: Record) -> None:
        _, status, given_mode = record.items(3)
        *rates, voidage, pressure, tubing = record.numbers(10, start=3)
        _refuse_other_limits(voidage, tubing)
        given = {m: rate for m, rate in zip(RATE_MODES, rates, strict=True) if rate is not None}
        mode = choice(given_mode, "BHP", *RATE_MODES)
        if choice(status, "OPEN", "STOP", "SHUT") == "OPEN" and mode != "BHP":
            self._check_phase(mode, record)
            if mode not in given:
                raise InputError(f"the control is {mode}, but item {_item_of(mode)} gives no rate")
        targets.mode, targets.is_history = mode, False
        targets.rates = {m: self._rate(given[m]) for m in PRODUCED[self._phase] if m in given}
        targets.pressure = self._pressure(pressure, ATMOSPHERE)

    def produce_as_observed(self, targets: Targets, record: Record) -> None:
        if (given_mode := self._history_mode or record.items(3)[2]) is None:
            raise InputError("the control (item 3) is missing")
        mode = choice(given_mode, *PRODUCED[self._phase], "RESV", "BHP")
        oil, water, gas = (rate or 0.0 for rate in record.numbers(6, start=3))
        own = gas if self._phase == "GAS" else water
        if mode == "RESV" and oil + water + gas != own:
            raise InputError("RESV counts an observed rate of a phase that cannot flow here")
        if mode == "BHP":
            observed = self._pressure(record.numbers(10, start=9)[0], None)
            if observed is None and targets.mode != "BHP":
                raise InputError("the control is BHP, but item 10 gives no pressure")
            targets.rates, targets.pressure = {}, observed or targets.pressure
        else:  # with one phase, the observed reservoir volume is that of the observed rate
            name = PRODUCED[self._phase][0] if mode == "RESV" else mode
            targets.rates = {name: self._rate(oil + water if mode == "LRAT" else own)}
            if not targets.is_history or targets.mode == "BHP":
                targets.pressure = ATMOSPHERE
        targets.mode, targets.is_history = mode, True

    def choose_history_mode(self, record: Record) -> None:
        given, ends_run = record.items(2)
        mode = choice(given, "NONE", *PRODUCED[self._phase], "RESV", "BHP")
        choice(ends_run, "NO")
        self._history_mode = None if mode == "NONE" else mode

    def inject(self, targets: Targets, record: Record) -> None:
        _, _, status, given_mode = record.items(4)
        rate, voidage, pressure, tubing = record.numbers(8, start=4)
        _refuse_other_limits(voidage, tubing)
        mode = choice(given_mode, "RATE", "BHP")
        if mode == "RATE" and rate is None and choice(status, "OPEN", "STOP", "SHUT") == "OPEN":
            raise InputError("the control is RATE, but item 5 gives no rate")
        targets.mode, targets.is_history = mode, False
        targets.rates = {} if rate is None else {"RATE": self._rate(rate)}
        targets.last_rate = targets.rates.get("RATE", targets.last_rate)
        targets.pressure = self._pressure(pressure, None)

    def inject_as_observed(self, targets: Targets, record: Record) -> None:
        mode, (rate, pressure) = choice(record.items(12)[11], "RATE", "BHP"), record.numbers(5, 3)
        if rate is not None:
            targets.last_rate = self._rate(rate)
        if mode == "BHP":
            if pressure is None:
                raise InputError("the control is BHP, but item 5 gives no pressure")
            if targets.rates:
                warn(
                    f"{record.place}: WCONINJH: the well holds its observed pressure. OPM Flow "
                    "differs: after a control by rate, it keeps the rate as a limit."
                )
            targets.rates, targets.pressure = {}, self._pressure(pressure, None)
        else:
            targets.rates = {"RATE": targets.last_rate or 0.0}
            if not targets.is_history or targets.mode == "BHP":
                targets.pressure = None
        targets.mode, targets.is_history = mode, True

    def retarget(self, targets: Targets, record: Record) -> None:
        if (given_mode := record.items(2)[1]) is None:
            raise InputError("the control (item 2) is missing")
        mode, (value,) = choice(given_mode, "BHP", *RATE_MODES), record.numbers(3, start=2)
        if value is None or value < 0:
            raise InputError("its value is missing or negative")
        if mode == "BHP":
            targets.pressure = self._pressure(value, None)
        elif targets.role == "producer":
            if mode in PRODUCED[self._phase]:
                targets.rates[mode] = self._rate(value)
        elif mode != PRODUCED[self._phase][0]:
            raise InputError(f"the rate of this injector is {PRODUCED[self._phase][0]}, not {mode}")
        else:
            if "RATE" not in targets.rates:
                warn(
                    f"{record.place}: WELTARG: {mode} now limits the injector. OPM Flow differs: "
                    "it passes over a rate for a well that had none. Give it in WCONINJE."
                )
            targets.rates["RATE"] = targets.last_rate = self._rate(value)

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

    def _rate(self, given: float) -> float:
        if given < 0:
            raise InputError("a rate is negative")
        return given * self._rate_unit

    def _pressure(self, given: float | None, default: float | None) -> float | None:
        if given is not None and given < 0:
            raise InputError("a pressure is negative")
        return default if given is None else given * self._pressure_unit


def _item_of(mode: str) -> int:
    return RATE_MODES.index(mode) + 4


def _refuse_other_limits(voidage: float | None, tubing: float | None) -> None:
    if voidage is not None or tubing:
        raise InputError("limits on reservoir volume (RESV) or tubing head (THP) are not supported")
