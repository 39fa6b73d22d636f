"""Aquifers, open boundaries and sources for a random deck of water."""

import re

import numpy as np
from random_schedules import CELLS, Dice, Scales, keyword

_SIDES = [(axis, side) for axis in range(3) for side in (0, 1)]


def with_outside(text: str, dice: Dice, scales: Scales) -> str:
    sides = [_SIDES[n] for n in dice.permutation(len(_SIDES))]
    kind = dice.pick("AQUFETP", "AQUCT", "BCPROP", "BCPROP", "SOURCE", None)
    if kind in ("AQUFETP", "AQUCT"):
        area = dice.maybe(2000 * scales.length**2, 0.3)
        faces = [[1, *_box(dice, s, "IJK"), area, dice.maybe(2.0, 0.3)] for s in sides[:2]]
        aquifer = keyword(kind, _aquifer(kind, dice, scales), ())
        times = np.logspace(-2, 3, 16)
        table = np.transpose([times, np.log1p(1.2 * np.sqrt(times)) + times / 50]).ravel()
        text = text.replace("AQUDIMS\n/\n", "")
        text = _before(text, "GRID", "AQUDIMS\n 2* 2 36 1 99 /")
        text = _before(text, "REGIONS", keyword("AQUTAB", table))
        return _before(text, "SUMMARY", f"{aquifer}\n{keyword('AQUANCON', *faces, ())}")
    if kind == "BCPROP":
        faces = [[n, *_box(dice, sides[n], "XYZ")] for n in (1, 2)]
        text = _before(text, "PROPS", keyword("BCCON", *faces, ()))
    mass = scales.density * scales.length**3

    def condition(number: int) -> list:
        return dice.pick(
            [number, "RATE", "WATER", dice.between(-1, 1) * mass / scales.length**2],
            [number, "DIRICHLET", "WATER", None, dice.between(185, 215) * scales.bar],
            [number, "FREE", "WATER"],
        )

    def before_step(found: re.Match) -> str:
        if kind is None or (found.start() > first and dice.chance(0.5)):
            return found[0]
        source = [*dice.pick((1, 2, 2), dice.cell()), "WATER", dice.between(-1e5, 2e5) * mass]
        records = [source] if kind == "SOURCE" else [condition(1), condition(2)]
        return f"{keyword(kind, *records, ())}\n{found[0]}"

    steps = re.compile(r"^(TSTEP|DATES)$", re.MULTILINE)
    first = steps.search(text).start()
    return steps.sub(before_step, text)


def _before(text: str, section: str, added: str) -> str:
    return text.replace(f"\n{section}\n", f"\n{added}\n{section}\n", 1)


def _box(dice: Dice, side: tuple[int, int], letters: str) -> list:
    axis, upper = side
    ends = np.sort([dice.cell(), dice.cell()], axis=0).T
    ends[axis] = CELLS[axis] if upper else 1
    return [*ends.ravel(), letters[axis] + ("+" * (letters == "IJK") if upper else "-")]


def _aquifer(kind: str, dice: Dice, scales: Scales) -> list:
    """Fetkovich's is slow beside a step, since OPM Flow integrates it by another rule."""
    bar, length = scales.bar, scales.length
    start = [1, dice.between(1980, 2060) * length, dice.maybe(dice.between(190, 215) * bar)]
    if kind == "AQUFETP":
        productivity = dice.between(5, 50) * scales.volume
        return [*start, productivity * 1e7, 1e-4 / bar, productivity / bar, 1]
    shape = [dice.between(300, 900) * length, dice.between(10, 40) * length, dice.maybe(90)]
    return [*start, dice.between(10, 100), 0.2, 1e-4 / bar, *shape, 1, dice.pick(None, 2)]


def with_absent_oil(text: str) -> str:
    """The same flow as a deck of three phases. OPM Flow crashes on an aquifer with water alone."""
    oil, curves = [200, 1, 1e-5, 1, 0], [0, 0, 1, 0, 1, 1, 0, 0]
    text = _before(text, "WATER", "OIL\nGAS")
    text = _before(text, "REGIONS", keyword("PVCDO", oil, oil))
    text = _before(text, "REGIONS", keyword("SWOF", curves, curves))
    gas = [1, 1, 0.02, 9000, 0.5, 0.03]
    text = _before(text, "REGIONS", keyword("PVDG", gas, gas))
    text = _before(text, "REGIONS", keyword("SGOF", curves, curves))
    return _before(text, "PRESSURE", f"SWAT\n {np.prod(CELLS)}*1 /\nSGAS\n {np.prod(CELLS)}*0 /")
