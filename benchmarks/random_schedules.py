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

    def __init__(self, dice: Dice, scales: Scales, stretch: int) -> None:
        self._stretch = stretch
        self._dice, self._scales, self._is_gas = dice, scales, scales.phase == "GAS"
        self._heads: dict[str, tuple[int, ...]] = {}
        self._roles: dict[str, str] = {}
        self._lists: list[str] = []
        self._orders: list[list[str]] = []
        self._day, self.steps, self.lines = 0, 0, ["SCHEDULE"]
        # Without oil, OPM Flow fails on tubing and on a least liquid rate, so those are rare.
        self._has_groups, self._has_tubing = (
            dice.chance(0.4),
            dice.chance(0.02),
        )
        self._has_drag = self._is_gas and dice.chance(0.2)
        self._add("GRUPTREE", ["G1", "TOP"], ["G2", dice.pick("TOP", None)])
        self.lines += tubing_tables(dice, scales) * self._has_tubing
        for name in ["P1", "I1", "P2", "I2"][: dice.pick(2, 3, 4) + self._has_groups]:
            self._drill(name)
        for _ in range(2 * self._has_groups):
            self._limit_group("P1")
        events = [self._control] * 4 + [self._retarget, self._switch] * 2
        events += [self._complete, self._multiply, self._lump, self._list, self._respecify]
        events += [self._set_uptime, self._test]
        events += [self._limit_economically] * 2 * (self._is_gas or dice.chance(0.03))
        events += [self._limit_group, self._limit_group, self._guide] * self._has_groups
        events += [self._set_d_factor] * 3 * self._has_drag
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
        if self._orders:
            self._add("COMPORD", *self._orders)
            self._orders.clear()
        sizes = [
            self._stretch * self._dice.pick(1, 5, 10, 30) for _ in range(self._dice.pick(1, 2))
        ]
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
            self._orders.append([name, dice.pick("TRACK", "DEPTH", "INPUT")])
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
            dice.pick(None, None, "YES", "NO"),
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
                dice.maybe(dice.pick(1, -1) * 3 / self._scales.rate, 0.4 * self._has_drag),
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
        status = dice.pick(*["OPEN", "OPEN", "SHUT"] * 3, "STOP")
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
        status = dice.pick(None, *["OPEN"] * 30, "STOP", "SHUT", "SHUT")
        if dice.chance(0.04 if self._has_groups else 0.3):
            (self._observe_injector if role == "I" else self._observe_producer)(name, status)
        else:
            (self._inject if role == "I" else self._produce)(name, status)

    def _own_modes(self) -> list[str]:
        """OPM Flow fails on LRAT without oil, so it is rare here."""
        return ["GRAT"] if self._is_gas else ["WRAT"] * 100 + ["LRAT"]

    def _limits(self, role: str, rate_mode: str) -> tuple[str, list]:
        """A control's mode; its rate, reservoir rate, pressure, head pressure and table."""
        dice, scales = self._dice, self._scales
        has_tubing = self._has_tubing
        modes = [*[rate_mode] * 4, "BHP", "BHP", "RESV", *["THP"] * 4 * has_tubing]
        mode = dice.pick(*modes, *["GRUP"] * 8 * self._has_groups)
        head = self._pressure(role) - column_weight(scales)
        limits = {
            rate_mode: (self._rate() if mode == rate_mode else self._rate() or scales.rate, 0.4),
            "RESV": (dice.between(0.2, 2) * scales.voidage, 0.1),
            "BHP": (self._pressure(role), 0.9),
            "THP": (head if head > 0 else 5 * scales.bar, 0.5 * has_tubing),
        }
        values = [
            dice.maybe(v, 1 if mode in (name, "GRUP") and name in (mode, "BHP") else odds)
            for name, (v, odds) in limits.items()
        ]
        return mode, [*values, dice.maybe(1, has_tubing)]

    def _produce(self, name: str, status: str | None) -> None:
        own = self._dice.pick(*self._own_modes())
        mode, (rate, *others) = self._limits("P", own)
        rates = [
            rate if each == own else self._dice.maybe(self._scales.rate, 0.003)
            for each in ("ORAT", "WRAT", "GRAT", "LRAT")
        ]
        self._add(
            "WCONPROD",
            [name, status, mode, *rates, *others, self._dice.maybe(0.5, self._has_tubing / 2)],
        )

    def _inject(self, name: str, status: str | None) -> None:
        mode, limits = self._limits("I", "RATE")
        self._add("WCONINJE", [name, self._scales.phase, status, mode, *limits])

    def _observe_producer(self, name: str, status: str | None) -> None:
        dice, rate = self._dice, self._rate() / 3
        modes = [*[dice.pick(*self._own_modes())] * 3, "RESV", "BHP"]
        if dice.chance(0.1):
            self.lines.append(keyword("WHISTCTL", [dice.pick("NONE", *modes)]))
        observed = [0, None, rate] if self._is_gas else [None, rate, 0]
        observed += [None, None, None, self._pressure("P")]
        self._add("WCONHIST", [name, status, dice.pick(*modes), *observed])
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
        mode = self._dice.pick("BHP", self._own_modes()[0])
        value = self._pressure(self._roles[name]) if mode == "BHP" else self._rate()
        self._add("WELTARG", [name, mode, value])

    def _set_uptime(self, name: str) -> None:
        dice, uptime = self._dice, self._dice.maybe(self._dice.between(0.5, 1), 0.9)
        if dice.chance(0.6):
            self._add("WEFAC", [self._named(name), uptime])
        else:
            self._add("GEFAC", [dice.pick("G1", "G2", "TOP", "'G*'"), uptime])

    def _limit_economically(self, name: str) -> None:
        dice, least = self._dice, self._rate() / 2
        items = [None] * 13
        items[1 if self._is_gas else 12], items[8] = least, dice.pick(None, "RATE", "POTN")
        self._add("WECON", [self._named(name), *items])
        if dice.chance(0.5):
            self._test(name)

    def _test(self, name: str) -> None:
        dice = self._dice
        test = dice.pick(0.5, 7, 22), dice.pick("P", "E", "PE"), dice.pick(None, None, 0, 1, 2)
        self._add("WTEST", [self._named(name), *test])

    def _limit_group(self, _: str) -> None:
        dice, rate = self._dice, self._dice.between(0.2, 2) * self._scales.rate
        group, own = dice.pick("FIELD", "FIELD", "TOP", "G1", "G2"), self._own_modes()[0]
        voidage, follows = rate / self._scales.rate * self._scales.voidage, dice.maybe("NO", 0.1)
        if dice.chance(0.5):
            mode = dice.pick(*[own] * 40, *["NONE"] * 10, "RESV")  # on which OPM Flow fails
            rates = [None, None, rate] if self._is_gas else [None, rate, None]
            rest = [None, dice.pick(None, "NONE", "RATE"), follows, *[None] * 5]
            self._add("GCONPROD", [group, mode, *rates, *rest, voidage if mode == "RESV" else None])
        else:
            targets = {"RATE": rate, "RESV": voidage, "REIN": 0.8, "VREP": 0.9}
            mode = dice.pick("RATE", "RATE", "NONE", *targets)
            values = [value if each == mode else None for each, value in targets.items()]
            self._add("GCONINJE", [group, self._scales.phase, mode, *values, follows])

    def _guide(self, name: str) -> None:
        dice = self._dice
        guide = [dice.between(1, 5) * self._scales.rate, self._scales.phase[:3], dice.maybe(2, 0.2)]
        self._add(
            "WGRUPCON", [name, dice.pick(None, "YES", "YES", "NO"), *guide * dice.chance(0.7)]
        )

    def _set_d_factor(self, name: str) -> None:
        self._add("WDFAC", [self._named(name), self._dice.between(1, 8) / self._scales.rate])


def column_weight(scales: Scales) -> float:
    """Of the fluid in the tubing."""
    return (25 if scales.phase == "GAS" else 100) * scales.bar


def tubing_tables(dice: Dice, scales: Scales) -> list[str]:
    """Friction grows with the square of the rate. The lift axis has two values."""
    is_gas, depth = scales.phase == "GAS", dice.between(1980, 2020) * scales.length
    rates, heads = np.array([0.01, 0.3, 0.8, 1.5, 4]), np.array([20, 100, 300]) * scales.bar
    friction = dice.between(2, 10) * rates**2 * scales.bar
    still = heads + column_weight(scales)
    kinds = ["GAS", "WGR", "OGR"] if is_gas else ["LIQ", "WCT", "GOR"]
    rows = [
        [n + 1, 1, 1, lift + 1, *(pressure + friction - 4 * lift * scales.bar)]
        for n, pressure in enumerate(still)
        for lift in (0, 1)
    ]
    axes = [rates * scales.rate, heads]
    return [
        keyword("VFPPROD", [1, depth, *kinds, "THP", "' '"], *axes, [0], [0], [0, 1], *rows),
        keyword(
            "VFPINJ",
            [1, depth, scales.phase[:3]],
            *axes,
            *([n + 1, *(pressure - friction)] for n, pressure in enumerate(still)),
        ),
    ]
