"""Small random decks that use every keyword and item that is read or passed over.

    python benchmarks/random_decks.py SEED [--outside] > MODEL.DATA

The grid's own keywords are varied in the tests. `random_schedules.py` writes the SCHEDULE section.
"""

import sys

import numpy as np
from random_outside import with_outside
from random_schedules import CELLS, Dice, RandomSchedule, Scales, keyword

COUNT = int(np.prod(CELLS))
_PASSED_OVER = {
    "RUNSPEC": [
        *["UNIFIN", "NOINSPEC", "NORSSPEC", "MONITOR", "NOMONITO", "FULLIMP", "IMPLICIT", "IMPES"],
        *["CART", "BLACKOIL", "NOCASC", "NOHYST", "NOECHO", "NOWARN", "SAVE\n/", "NSTACK\n 30 /"],
        *["NUPCOL\n 12 /", "MEMORY\n 100 /", "MSGFILE\n 1 /", "DEBUG\n 0 /", "OPTIONS\n 3*0 /"],
        *["EQLOPTS\n/", "SATOPTS\n/", "PIMTDIMS\n 1 5 /", "AQUDIMS\n/", "REGDIMS\n 3 /"],
        *["MESSAGES\n/", "RPTRUNSP", "UDQDIMS\n/", "ACTDIMS\n/", "SMRYDIMS\n 1000 /"],
    ],
    "PROPS": [
        *["FILLEPS", "RPTPROPS\n/", "RTEMP\n 80 /", "STCOND\n 20 1.01325 /", "EXTRAPMS\n 1 /"],
        *["STONE1", "STONE2", "EHYSTR\n 0.1 0 2* KR /"],
    ],
    "SOLUTION": ["DATUM\n 2000 /", "RPTSOL\n FIP=1 /", "RPTRST\n BASIC=2 /", "OUTSOL\n/"],
}


class RandomDeck:
    """`text` has `steps` report steps, of `stretch` times 1 to 30 days. With `outside`, a deck of
    water also gets aquifers, open boundaries or sources."""

    def __init__(self, seed: int, stretch: int = 1, outside: bool = False) -> None:
        self._dice = dice = Dice(seed)
        self._scales = Scales(dice.pick("WATER", "GAS"), dice.pick("METRIC", "METRIC", "FIELD"))
        self._is_gas = self._scales.phase == "GAS"
        self._connate = dice.pick(0.0, 0.15, 0.3)
        self._inactive = [dice.cell() for _ in range(dice.pick(0, 0, 1, 2))]
        sections = [*self._runspec(), *self._grid(), *self._props(), *self._regions()]
        sections += [*self._solution(), *self._summary()]
        schedule = RandomSchedule(dice, self._scales, stretch)
        self.steps = schedule.steps
        self.text = "\n".join([*sections, *schedule.lines, "END\n"])
        if outside and not self._is_gas:
            self.text = with_outside(self.text, dice, self._scales)

    def _passed_over(self, section: str) -> list[str]:
        return [text for text in _PASSED_OVER[section] if self._dice.chance(0.08)]

    def _runspec(self) -> list[str]:
        return [
            "RUNSPEC\nTITLE\n A random deck",
            keyword("DIMENS", CELLS),
            self._scales.units,
            "GAS\nWATER" if self._is_gas else "WATER",
            *["NOGRAV"] * self._dice.chance(0.1),
            "UNIFOUT\nSTART\n 1 JAN 2030 /\nWELLDIMS\n 9 30 9 9 6* 9 9 /",
            "TABDIMS\n 2 2 /\nEQLDIMS\n 2 /\nVFPPDIMS\n 9 9 9 9 9 9 /\nVFPIDIMS\n 9 9 9 /",
            *self._passed_over("RUNSPEC"),
        ]

    def _grid(self) -> list[str]:
        dice, length, (nx, ny, nz) = self._dice, self._scales.length, CELLS
        dips = np.add.outer(
            np.arange(ny) * dice.between(-2, 2), np.arange(nx) * dice.between(-2, 2)
        )
        permeability = np.exp(dice.normal(np.log(3 if self._is_gas else 30), 1, COUNT))
        edits = [("ACTNUM", 0, *np.repeat(cell, 2)) for cell in self._inactive]
        if dice.chance(0.3):
            edits.append(("MULTZ", dice.pick(0, 0.01), 1, nx, 1, ny, 2, 2))
        if dice.chance(0.3):
            edits.append(("NTG", dice.between(0.4, 1), 1, nx, 1, ny, 1, 2))
        return [
            "GRID",
            keyword("DXV", dice.uniform(150, 400, nx) * length),
            keyword("DYV", dice.uniform(150, 400, ny) * length),
            keyword("DZ", np.repeat(dice.uniform(6, 16, nz), nx * ny) * length),
            keyword("TOPS", (2000 + dips.ravel()) * length),
            keyword("PERMX", permeability),
            keyword("PERMY", permeability * dice.between(0.3, 3)),
            keyword("PERMZ", permeability * dice.between(0.02, 0.5)),
            keyword("PORO", dice.uniform(0.1, 0.3, COUNT)),
            *[keyword("EQUALS", *edits, ())] * bool(edits),
        ]

    def _props(self) -> list[str]:
        dice, bar, density = self._dice, self._scales.bar, self._scales.density
        water = [
            dice.between(100, 300) * bar,
            dice.maybe(dice.between(1, 1.05), 0.8),
            dice.maybe(dice.between(3e-5, 6e-5) / bar, 0.8),
            dice.maybe(dice.between(0.3, 1), 0.8),
            dice.pick(None, 0, 0, 1e-4 / bar),
        ]
        rock = dice.between(1, 300) * bar, dice.pick(None, 2e-5 / bar, 9e-5 / bar, 9e-5 / bar)
        densities = [dice.maybe(value * density, 0.8) for value in (800, 1030, 0.8)]
        densities[1] = densities[1] or 990 * density
        lines = ["PROPS", keyword("PVTW", water, water), keyword("ROCK", rock, rock)]
        lines.append(keyword("DENSITY", densities, dice.pick(densities, ())))
        if self._is_gas:
            pressures = np.linspace(dice.pick(20, 20, 120), dice.pick(400, 400, 215), 8)
            factors = (1.1 / pressures + 3e-4) * self._scales.gas_factor
            rows = np.transpose([pressures * bar, factors, 0.012 + pressures / 25e3]).tolist()
            rows[3][2] = dice.maybe(rows[3][2], 0.8)
            table = [value for row in rows for value in row]
            lines += [keyword("PVDG", table, dice.pick(table, ())), *self._saturation_tables()]
        return lines + self._passed_over("PROPS")

    def _saturation_tables(self) -> list[str]:
        """The second table serves only connections."""
        dice, least = self._dice, self._connate
        ends, entry = dice.uniform(0.4, 1, 2), dice.pick(0, 0, 0.5) * self._scales.bar
        family = dice.pick("SGFN", "SGWFN", "GSF")
        if family == "SGWFN":
            return [keyword(family, *([0, 0, 1, 0, 1 - least, k, 0, entry] for k in ends))]
        if family == "GSF":
            gas = keyword(family, *([0, 0, 0, 1 - least, k, entry] for k in ends))
            return [gas, keyword("WSF", *[[least, 0, 1, 1]] * 2)]
        gas = keyword(family, *([0, 0, 0, 1 - least, k, 0] for k in ends))
        return [gas, keyword("SWFN", *[[least, 0, entry, 1, 1, 0]] * 2)]

    def _regions(self) -> list[str]:
        halves = f"{COUNT // 2}*1", f"{COUNT // 2}*2"
        chosen = [name for name in ("EQLNUM", "PVTNUM", "FIPNUM") if self._dice.chance(0.25)]
        return ["REGIONS", *(keyword(name, halves) for name in chosen)]

    def _solution(self) -> list[str]:
        dice, bar, length = self._dice, self._scales.bar, self._scales.length
        lines = ["SOLUTION", *self._passed_over("SOLUTION")]
        if dice.chance(0.3):
            lines.append(
                keyword("PRESSURE", np.repeat(dice.uniform(185, 215, 2), COUNT // 2) * bar)
            )
            return lines + [keyword("SWAT", [f"{COUNT}*{self._connate}"])] * self._is_gas
        contact = dice.pick(2200, 3000) if self._is_gas else dice.pick(0, 1000, 1900)
        rest = [contact * length, dice.pick(None, 0, 0.2 * bar), None, None, None, None]
        rest.append(dice.pick(None, 0, -5))
        datums = ([dice.between(1950, 2100) * length, dice.between(190, 210) * bar] for _ in "12")
        return [*lines, keyword("EQUIL", *(datum + rest for datum in datums))]

    def _summary(self) -> list[str]:
        phase, corners = self._scales.phase[0], [(1, 1, 1), (2, 2, 2), (3, 1, 3), CELLS]
        vectors = ["WBHP", *(f"W{phase}{way}{kind}" for way in "IP" for kind in "RT")]
        cells = [cell for cell in corners if cell not in self._inactive]
        return ["SUMMARY", *(f"{name}\n/" for name in vectors), keyword("BPR", *cells, ())]


if __name__ == "__main__":
    print(RandomDeck(int(sys.argv[1]), outside="--outside" in sys.argv).text, end="")
