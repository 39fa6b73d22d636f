"""Both solvers on small random cases, the fine one against a direct solve.

    python benchmarks/random_cases.py --count 200

A case is right if the fine solver is within 1e-4 in energy and both mass balances are within
1e-5. One that is not must warn or raise; the exit status is 1 if any is wrong in silence.
"Floor" is the energy error of the direct solution itself, once it is rounded to a pressure.
"""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import reduce

from mpi4py import MPI

import numpy as np
import scipy.ndimage
from direct_flow import LONG, DirectFlow, NoReference

from cem_dolfinx import CemWarning, InputError, SolverError, flow
from cem_dolfinx.case import channel_field

ENERGY_LIMIT, BALANCE_LIMIT = 1e-4, 1e-5
INITIAL_PRESSURE = 300e5
LARGEST_ASPECT = 2000.0


@dataclass(frozen=True)
class Case:
    model: flow.FlowModel
    formulation: str
    description: str
    direct: DirectFlow


@dataclass
class Result:
    """One solver on one case. A figure is NaN if the run did not get that far."""

    energy_error: float = np.nan
    mass_balance: float = np.nan
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None

    def verdict(self, energy_limit: float) -> str:
        if self.failure:
            return "raised"
        if self.energy_error <= energy_limit and self.mass_balance <= BALANCE_LIMIT:
            return "right, warned" if self.warnings else "right"
        return "wrong, warned" if self.warnings else "WRONG IN SILENCE"


def random_case(seed: int) -> Case:
    random = np.random.default_rng(seed)
    grid = _random_grid(random)
    rock, rock_description = _random_rock(random, grid.cells)
    drop = _log_uniform(random, 5e5, 200e5)
    exponent = min(_log_uniform(random, 1e-3, 8.0), 2.0)  # c times the drop
    count = random.integers(3, 6)
    steps = _log_uniform(random, 1e2, 1e7) * 30 ** (random.uniform(-1, 1, count) * (seed % 5 > 0))
    fluid = flow.Fluid(_log_uniform(random, 2e-5, 1e-2), exponent / drop, 800.0, INITIAL_PRESSURE)
    model = flow.FlowModel(grid, rock, fluid, INITIAL_PRESSURE, tuple(steps.tolist()))
    model = _with_random_drive(random, model, drop)
    direct = DirectFlow(model)
    formulation = ("pressure", "density")[seed % 2]
    description = (
        f"{'x'.join(map(str, grid.cells))} {formulation}, aspect {_aspect(grid.spacing):.0f}, "
        f"{rock_description}, c dp {exponent:.1g}, {len(model.boundary)} faces, "
        f"{len(model.sources)} sources, {len(model.wells)} wells"
    )
    return Case(_solvable(random, model, direct, drop), formulation, description, direct)


def solve(case: Case, method: str, reference: list[np.ndarray], comm=MPI.COMM_WORLD) -> Result:
    """Run the "fine" or the "multiscale" solver with its defaults. Collective."""
    result, error = Result(), 0.0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CemWarning)
        # The reference takes the same steps, so their length excuses no error.
        warnings.filterwarnings("ignore", "the steps are too long")
        try:
            reservoir = flow.Reservoir(case.model, comm=comm)
            start = reservoir.fine_run if method == "fine" else reservoir.multiscale_run
            run = start(formulation=case.formulation)
            for exact in reference:
                run.advance()
                pressure = comm.bcast(run.pressure()).ravel()
                error += case.direct.energy(pressure.astype(LONG) - INITIAL_PRESSURE - exact)
            result.energy_error = _relative(case, error, reference)
            result.mass_balance = run.summary()["mass_balance"]
        except (InputError, SolverError) as failure:
            result.failure = f"{type(failure).__name__}: {failure}"
    result.warnings = comm.bcast([str(w.message) for w in caught if w.category is CemWarning])
    return result


def rounding_floor(case: Case, reference: list[np.ndarray]) -> float:
    pressures = [exact + INITIAL_PRESSURE for exact in reference]
    return _relative(
        case, sum(case.direct.energy(p.astype(float) - p) for p in pressures), reference
    )


def _relative(case: Case, error: float, reference: list[np.ndarray]) -> float:
    return float(np.sqrt(error / sum(map(case.direct.energy, reference))))


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def _up_to(random: np.random.Generator, largest: float) -> float:
    """Log-uniform from 1, with a fifth of the draws at the limit."""
    return largest ** min(1.25 * random.random(), 1.0)


def _aspect(spacing: tuple[np.ndarray, ...]) -> float:
    return max(a.max() / b.min() for a in spacing for b in spacing if a is not b)


def _random_grid(random: np.random.Generator) -> flow.Grid:
    dim = random.choice([2, 3])
    shares = random.uniform(1, 2.5, dim)
    nodes = shares * (_log_uniform(random, 250, 2500) / shares.prod()) ** (1 / dim)
    cells = np.maximum(nodes.round().astype(int) - 1, 3)
    powers = random.permutation([0, 1, random.choice([0, 1, random.random()])][:dim])
    aspect, spacing = _up_to(random, LARGEST_ASPECT), []
    for count, power in zip(cells, powers, strict=True):
        distances = np.abs(np.linspace(0, 1, count) - random.random())
        grading = _up_to(random, 100.0) if random.random() < 0.4 else 1.0
        spacing.append(aspect**power * grading**distances)
    flattening = min(1.0, np.log(LARGEST_ASPECT) / np.log(_aspect(spacing) + 1e-9))
    scale = _log_uniform(random, 10, 400) / max(h.max() for h in spacing) ** flattening
    return flow.Grid(tuple(scale * h**flattening for h in spacing), thickness=10.0)


def _random_rock(random: np.random.Generator, cells: tuple[int, ...]) -> tuple[flow.Rock, str]:
    kind, contrast = random.choice(["channels", "layers", "lognormal"]), _up_to(random, 1e8)
    if kind == "channels":
        pattern = channel_field(cells, contrast=2.0, seed=random.integers(2**31))
    elif kind == "layers":
        axis = random.choice([len(cells) - 1, random.integers(len(cells))])
        lines = [random.random(n) if a == axis else np.ones(n) for a, n in enumerate(cells)]
        pattern = reduce(np.multiply.outer, lines)
    else:
        pattern = scipy.ndimage.gaussian_filter(random.normal(size=cells), random.uniform(0, 2))
    largest = _log_uniform(random, 1e-13, 1e-10)
    permeability = largest * contrast ** ((pattern - pattern.max()) / np.ptp(pattern))
    ratio = 1 / _up_to(random, 1e4) if random.random() < 0.7 else 1.0
    last_axis = {"permeability_z" if len(cells) == 3 else "permeability_y": ratio * permeability}
    porosity = random.uniform(0.05, 0.3, cells) if random.random() < 0.5 else 0.2
    return flow.Rock(
        permeability, porosity, **last_axis
    ), f"{kind} {contrast:.0e}, kz/kx {ratio:.0e}"


def _with_random_drive(
    random: np.random.Generator, model: flow.FlowModel, drop: float
) -> flow.FlowModel:
    """Faces, sources and wells, with rates of order 1 that are yet to be scaled."""
    grid, ends = model.grid, np.cumsum(model.step_sizes)

    def times(most_changes: int) -> tuple[float, ...]:
        """Changes fall on the end of a step or inside one."""
        steps = random.integers(len(ends), size=random.integers(most_changes + 1))
        early = random.uniform(0.02, 0.98, len(steps)) * (random.random(len(steps)) < 0.5)
        return (0.0, *np.unique(ends[steps] - early * np.take(model.step_sizes, steps)).tolist())

    def pressure() -> float:
        return INITIAL_PRESSURE + drop * float(np.clip(random.uniform(-1.5, 1.2), -1, 1))

    def rate() -> float:
        return random.uniform(-1, 1)

    def schedule(draw) -> float | flow.Schedule:
        when = times(1)
        return flow.Schedule(when, tuple(draw() for _ in when)) if when[1:] else draw()

    def box(lengths) -> tuple[slice, ...]:
        starts = random.integers(np.subtract(grid.cells, lengths) + 1)
        return tuple(slice(int(a), int(a + n)) for a, n in zip(starts, lengths, strict=True))

    def control(start: float) -> flow.WellControl:
        if random.random() < 0.5:
            return flow.WellControl(start, pressure=pressure())
        return flow.WellControl(start, rate=0.0 if start and random.random() < 0.3 else rate())

    def well(name: str) -> flow.Well:
        lengths = [1] * grid.dim
        if grid.dim == 3:
            axis = random.choice([0, 1, 2, 2, 2])
            lengths[axis] = random.integers(1, grid.cells[axis] + 1)
        radius = min(0.1, 0.02 * min(h.min() for h in grid.spacing))
        return flow.Well(name, box(lengths), radius, tuple(map(control, times(2))))

    faces, sources, wells = random.choice([0, 0, 1, 2]), random.integers(3), random.integers(4)
    names = [axis + end for axis in "xyz"[: grid.dim] for end in ("min", "max")]
    return replace(
        model,
        boundary={str(face): schedule(pressure) for face in random.permutation(names)[:faces]},
        sources=tuple(
            flow.Source(box(random.integers(1, 4, grid.dim)), schedule(rate))
            for _ in range(sources)
        ),
        wells=tuple(well(f"W{n}") for n in range(wells if faces or sources else max(wells, 1))),
    )


def _solvable(
    random: np.random.Generator, model: flow.FlowModel, direct: DirectFlow, drop: float
) -> flow.FlowModel:
    """Scale the drive so that every pressure stays within `drop` of the initial one.

    The potential is linear in the rates and in the given potentials, so two runs tell how far.
    """
    low, high = direct.potential(np.array([-drop, drop]))

    def response(scaled: flow.FlowModel) -> np.ndarray:
        states = [np.zeros(direct.size, dtype=LONG)]
        for part in direct.parts(scaled, at_all_entries=True):
            states.append(direct.linear_step(states[-1], part))
        return np.concatenate(states)

    def room(base: np.ndarray | float, change: np.ndarray) -> float:
        usage = (change / (np.where(change > 0, high, low) - base)).max()
        return float(1 / usage) if usage else 1.0

    by_pressures, by_rates = (response(_scaled(model, direct, *f)) for f in ((1, 0), (0, 1)))
    pressure_factor = 0.98 * min(1.0, room(0.0, by_pressures))
    rate_factor = random.uniform(0.3, 1) * room(pressure_factor * by_pressures, by_rates)
    return _scaled(model, direct, pressure_factor, rate_factor)


def _scaled(
    model: flow.FlowModel, direct: DirectFlow, pressure_factor: float, rate_factor: float
) -> flow.FlowModel:
    def pressure(value: float) -> float:
        potential = pressure_factor * direct.potential(value - INITIAL_PRESSURE)
        return INITIAL_PRESSURE + float(direct.excess(potential))

    def rate(value: float) -> float:
        return rate_factor * value

    def mapped(change, value):
        if isinstance(value, flow.Schedule):
            return replace(value, values=tuple(map(change, value.values)))
        return None if value is None else change(value)

    def control(old: flow.WellControl) -> flow.WellControl:
        return replace(old, rate=mapped(rate, old.rate), pressure=mapped(pressure, old.pressure))

    return replace(
        model,
        boundary={face: mapped(pressure, value) for face, value in model.boundary.items()},
        sources=tuple(replace(s, rate=mapped(rate, s.rate)) for s in model.sources),
        wells=tuple(replace(w, controls=tuple(map(control, w.controls))) for w in model.wells),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200, help="the number of cases")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--fine-only", action="store_true", help="skip the multiscale solver")
    options = parser.parse_args()
    limits = {"fine": ENERGY_LIMIT} | ({} if options.fine_only else {"multiscale": np.inf})
    verdicts: Counter[tuple[str, str]] = Counter()

    def show(text: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(text, flush=True)

    for seed in range(options.first, options.first + options.count):
        start = time.process_time()
        try:
            case = random_case(seed)
            reference = case.direct.pressures(case.model, case.formulation)
        except NoReference as failure:
            show(f"{seed}: no reference: {failure}")
            verdicts["direct", "no reference"] += 1
            continue
        floor, seconds = rounding_floor(case, reference), time.process_time() - start
        show(f"{seed}: {case.description}; floor {floor:.0e}, {seconds:.1f} s")
        for method, limit in limits.items():
            start = time.process_time()
            result = solve(case, method, reference)
            verdicts[method, result.verdict(limit)] += 1
            show(
                f"    {method:<10} energy {result.energy_error:.1e}  balance "
                f"{result.mass_balance:.1e}  {time.process_time() - start:.1f} s  "
                f"{result.verdict(limit)}"
            )
            for message in filter(None, [*result.warnings, result.failure]):
                show(f"        {message}")
    for (method, verdict), count in sorted(verdicts.items()):
        show(f"{method}, {verdict}: {count}")
    return int(any(verdict == "WRONG IN SILENCE" for _, verdict in verdicts))


if __name__ == "__main__":
    raise SystemExit(main())
