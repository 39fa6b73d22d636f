"""The SCHEDULE section of a random deck: wells, and events between the report steps."""

import datetime
from collections.abc import Iterable

import numpy as np

CELLS = 4, 3, 4
_PASSED_OVER = [
    *["RPTSCHED\n FIP /", "RPTRST\n BASIC=1 /", "WPAVE\n 0.5 1 /", "WRFTPLT\n '*' YES /\n/"],
    *["TUNINGDP\n/", "WPAVEDEP\n P1 2010 /\n/", "WWPAVE\n P1 1 /\n/", "WRFT\n/", "VFPCHK\n 1E9 /"],
    *["TUNING\n 50 90 /\n/\n 20 1 50 /", "NEXTSTEP\n 60 /", "NEXT\n 60 YES /", "WSEGITER\n/"],
    *["WTEMP\n I1 30 /\n/", "MESSAGES\n/", "SAVE", "NUPCOL\n 12 /", "EXTRAPMS\n 1 /"],
]


class Dice(np.random.Generator):
    def __init__(self, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def pick(self, *options):
        return options[self.integers(len(options))]

    def chance(self, probability: float) -> bool:
        return bool(self.random() < probability)

    def maybe(self, value, probability: float = 0.5):
        """The value, or the default."""
        return value if self.chance(probability) else None

    def between(self, low: float, high: float) -> float:
        return float(self.uniform(low, high))

    def cell(self) -> tuple[int, ...]:
        return tuple(int(self.integers(count)) + 1 for count in CELLS)


class Scales:
    """A bar, a metre and so on in the deck's units, and a rate that moves the pressure."""

    def __init__(self, phase: str, units: str) -> None:
        self.phase, self.units, is_field = phase, units, units == "FIELD"
        self.bar, self.length, self.density = (14.5, 3.28, 0.0624) if is_field else (1, 1, 1)
        self.volume, self.gas_factor = (6.29, 178.1) if is_field else (1, 1)
        self.rate = (5e5 / self.gas_factor if phase == "GAS" else 500) * self.volume
        self.voidage = (3000 if phase == "GAS" else 500) * self.volume


def keyword(name: str, *records: Iterable) -> str:
    """`None` is a default, and an empty record closes a list."""

    def word(item: object) -> str:
        return "1*" if item is None else item if isinstance(item, str) else f"{item:.6g}"

    def line(record: Iterable) -> str:
        words = [word(item) for item in record]
        while words and words[-1] == "1*":
            words.pop()
        rows = [" " + " ".join(words[n : n + 12]) for n in range(0, len(words), 12)]
        return "\n".join(rows) + " /" if rows else "/"

    return "\n".join([name, *map(line, records)])


class RandomSchedule:
    """`lines` has `steps` report steps."""

    def __init__(self, dice: Dice, scales: Scales) -> None:
        self._dice, self._scales, self._is_gas = dice, scales, scales.phase == "GAS"
        self._heads: dict[str, tuple[int, ...]] = {}
        self._roles: dict[str, str] = {}
        self._lists: list[str] = []
        self._day, self.steps, self.lines = 0, 0, ["SCHEDULE"]
        for name in ["P1", "I1", "P2"][: dice.pick(2, 3, 3)]:
            self._drill(name)
        events = [self._control] * 4 + [self._retarget, self._switch] * 2
        events += [self._complete, self._multiply, self._lump, self._list, self._respecify]
        for period in range(dice.pick(3, 4, 5)):
            if period == 1 and dice.chance(0.3):
                self._drill("P3")
            for _ in range(dice.pick(0, 1, 2, 3)):
                dice.pick(*events)(dice.pick(*self._heads))
            self.lines += [text for text in _PASSED_OVER if dice.chance(0.015)]
            self._advance()

    def _add(self, name: str, *records: Iterable) -> None:
        self.lines.append(keyword(name, *records, ()))

    def _advance(self) -> None:
        sizes = [self._dice.pick(1, 5, 10, 30) for _ in range(self._dice.pick(1, 2))]
        ends = self._day + np.cumsum(sizes)
        if self._dice.chance(0.7):
            self.lines.append(keyword("TSTEP", sizes))
        else:
            dates = [datetime.date(2030, 1, 1) + datetime.timedelta(int(end)) for end in ends]
            self._add("DATES", *(date.strftime("%d %b %Y").upper().split() for date in dates))
        self._day, self.steps = ends[-1], self.steps + len(sizes)

    def _drill(self, name: str) -> None:
        dice = self._dice
        self._heads[name] = head = dice.cell()[:2]
        depth = dice.pick(None, None, -1, dice.between(1980, 2040) * self._scales.length)
        self._add("WELSPECS", [name, self._group(), *head, depth, *self._well_options()])
        if dice.chance(0.3):
            self._add("COMPORD", [name, dice.pick("TRACK", "DEPTH", "INPUT")])
        actions = [self._complete] * dice.pick(1, 1, 2) + [self._control]
        for action in actions[::-1] if dice.chance(0.04) else actions:
            action(name)

    def _group(self) -> str:
        return self._dice.pick("G1", "G2")

    def _well_options(self) -> list:
        """Items 6 to 13 of WELSPECS."""
        dice = self._dice
        return [
            self._scales.phase,
            dice.maybe(100, 0.1),
            dice.pick(None, None, "STD", "NO"),
            dice.pick(None, "SHUT", "STOP"),
            dice.pick(None, "YES"),
            dice.pick(None, None, 0, 2),
            dice.maybe("SEG", 0.1),
            dice.maybe(0, 0.1),
        ]

    def _respecify(self, name: str) -> None:
        head = self._dice.pick(self._heads[name], (None, None))
        self._add(
            "WELSPECS", [self._named(name), self._group(), *head, None, *self._well_options()]
        )

    def _named(self, name: str) -> str:
        """The well, or a pattern or a list."""
        others = [f"'{name[0]}*'", f"'{name[0]}?'", "'*'", *self._lists]
        return self._dice.pick(*others) if self._dice.chance(0.2) else name

    def _complete(self, name: str) -> None:
        dice, length, records = self._dice, self._scales.length, []
        for _ in range(dice.pick(1, 1, 2, 3)):
            column = dice.pick((None, None), (0, 0), self._heads[name], dice.cell()[:2])
            layers = sorted(dice.cell()[2] for _ in "12")
            table = dice.pick(None, None, 0, *[1, 2] * self._is_gas)  # OPM's water has no table
            state = dice.pick(None, *["OPEN"] * 8, "SHUT"), table
            strength = 0.1 if self._is_gas else 1.0
            given = [
                dice.pick(*[None] * 4, 0, strength * dice.between(1, 20)),
                dice.maybe(dice.between(0.1, 0.4) * length, 0.8),
                dice.pick(*[None] * 4, 0, -1, strength * dice.between(100, 900) * length),
                dice.maybe(dice.between(-2, 5), 0.4),
                None,
                dice.pick(None, None, "Z", "X", "Y"),
                dice.maybe(dice.between(20, 60) * length, 0.15),
            ]
            records.append([name, *column, *layers, *state, *given])
        self._add("COMPDAT", *records)

    def _places(self) -> list:
        """I, J, K, and the first and last completion."""
        dice, layer = self._dice, self._dice.cell()[2]
        return dice.pick(
            [0, 0, layer], [None, None, layer], [*dice.cell()[:2]], [0, 0, 0], [None] * 3 + [1, 2]
        )

    def _switch(self, name: str) -> None:
        dice = self._dice
        status = dice.pick("OPEN", "OPEN", "SHUT", "STOP")
        self._add("WELOPEN", [self._named(name), status, *(self._places() * dice.chance(0.5))])

    def _multiply(self, name: str) -> None:
        dice = self._dice
        for _ in range(dice.pick(1, 2)):
            places = self._places() * dice.chance(0.5)
            self._add("WPIMULT", [self._named(name), dice.between(0.3, 3), *places])

    def _lump(self, name: str) -> None:
        layers = sorted(self._dice.cell()[2] for _ in "12")
        self._add("COMPLUMP", [name, self._dice.maybe(0), None, *layers, self._dice.pick(1, 2, 3)])

    def _list(self, name: str) -> None:
        title = self._dice.pick("'*A'", "'*B'")
        action = (
            self._dice.pick("NEW", "ADD", "ADD", "DEL", "MOV") if title in self._lists else "NEW"
        )
        self._add("WLIST", [title, action, *{name: 0, self._dice.pick("P1", "'P*'"): 0}])
        self._lists.append(title)

    def _rate(self) -> float:
        return self._dice.between(0.2, 2) * self._scales.rate * self._dice.chance(0.95)

    def _pressure(self, role: str) -> float:
        """Mostly one at which the well can flow."""
        drive = (
            self._dice.between(-15, 15) if self._dice.chance(0.1) else self._dice.between(20, 80)
        )
        return (200 + (drive if role == "I" else -drive)) * self._scales.bar

    def _control(self, name: str) -> None:
        dice = self._dice
        role = self._roles[name] = name[0] if dice.chance(0.85) else dice.pick("P", "I")
        status = dice.pick(None, *["OPEN"] * 12, "STOP", "SHUT")
        if dice.chance(0.25):
            (self._observe_injector if role == "I" else self._observe_producer)(name, status)
        else:
            (self._inject if role == "I" else self._produce)(name, status)

    def _produce(self, name: str, status: str | None) -> None:
        dice = self._dice
        own = ["GRAT"] if self._is_gas else ["WRAT", "LRAT"]
        mode = dice.pick(*own, "BHP")
        rates = [
            dice.maybe(self._rate() or None, 0.3 if each in own else 0.1)
            if each != mode
            else self._rate()
            for each in ("ORAT", "WRAT", "GRAT", "LRAT")
        ]
        pressure = dice.maybe(self._pressure("P"), 1 if mode == "BHP" else 0.9)
        self._add("WCONPROD", [name, status, mode, *rates, None, pressure, dice.maybe(0, 0.1)])

    def _inject(self, name: str, status: str | None) -> None:
        dice = self._dice
        mode = dice.pick("RATE", "RATE", "BHP")
        rate = dice.maybe(self._rate(), 1 if mode == "RATE" else 0.5)
        pressure = dice.maybe(self._pressure("I"), 1 if mode == "BHP" else 0.9)
        self._add("WCONINJE", [name, self._scales.phase, status, mode, rate, None, pressure])

    def _observe_producer(self, name: str, status: str | None) -> None:
        dice, rate = self._dice, self._rate() / 3
        modes = [*(["GRAT"] if self._is_gas else ["WRAT", "LRAT"]) * 2, "RESV", "BHP"]
        if dice.chance(0.1):
            self.lines.append(keyword("WHISTCTL", [dice.pick("NONE", *modes)]))
        rates = [0, None, rate] if self._is_gas else [None, rate, 0]
        self._add(
            "WCONHIST", [name, status, dice.pick(*modes), *rates, *[None] * 3, self._pressure("P")]
        )
        self._limit_history(name)

    def _observe_injector(self, name: str, status: str | None) -> None:
        dice = self._dice
        observed = dice.maybe(self._rate() / 3, 0.9), self._pressure("I"), *[None] * 6
        mode = dice.pick(None, None, None, "RATE", "BHP" if self._day == 0 else None)
        self._add("WCONINJH", [name, self._scales.phase, status, *observed, mode])
        self._limit_history(name)

    def _limit_history(self, name: str) -> None:
        if self._dice.chance(0.4):
            self._add("WELTARG", [name, "BHP", self._pressure(self._roles[name])])

    def _retarget(self, name: str) -> None:
        role = self._roles[name]
        rates = ["GRAT"] if self._is_gas else ["WRAT", "LRAT" if role == "P" else "WRAT"]
        mode = self._dice.pick("BHP", *rates)
        self._add("WELTARG", [name, mode, self._pressure(role) if mode == "BHP" else self._rate()])
