"""Random decks with long report steps, at the default tolerance, against their converged answers.

    python benchmarks/deck_steps.py --first 5000 --count 100 --opm 5

The converged answer is the fine one at a far smaller tolerance. Misfits are those of
`deck_agreement.py`. For the first few decks, OPM Flow runs the same schedule on tiny steps.
"""

import argparse
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from deck_agreement import OPTIONS, TOLERANCE, misfit
from opm_flow import DAY, OpmResult, simulate_deck
from random_decks import RandomDeck

from cem_dolfinx.case import load_case
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow import FlowModel, Reservoir, StepReport

STRETCH, CONVERGED, TINY_STEPS = 4, 2e-4, 60
_NEGLIGIBLE = 5e-4  # of a misfit: below it, the converged answer's own error counts


def as_result(reports: list[StepReport]) -> OpmResult:
    sizes, first = np.diff([0.0, *(report.time for report in reports)]), reports[0]
    return OpmResult(
        0.0,
        {
            name: np.array(
                [r.well_pressures[name] * (r.well_modes[name] != "shut") for r in reports]
            )
            for name in first.well_pressures
        },
        {},
        {
            name: np.cumsum([r.well_rates[name] for r in reports] * sizes)
            for name in first.well_rates
        },
        {
            name: np.array([r.probe_pressures[name] for r in reports])
            for name in first.probe_pressures
        },
    )


def opm_on_tiny_steps(text: str, model: FlowModel, folder: Path) -> OpmResult:
    """Each report step in parts that grow from its start. The results are at the steps' ends."""
    parts, sizes = np.diff(np.linspace(0, 1, TINY_STEPS + 1) ** 2), iter(model.step_sizes)

    def divided(match: re.Match) -> str:
        count = len(match[2].split()) - 1 if match[1] == "TSTEP" else match[2].count("/") - 1
        days = np.outer([next(sizes) / DAY for _ in range(count)], parts).ravel()
        return "\n".join(["", "TSTEP", *(f" {day:.9g}" for day in days), "/"])

    (path := folder / "TINY.DATA").write_text(
        re.sub(r"\n(TSTEP|DATES)\n((?: .*/)|(?: .*/\n)+/)(?=\n[A-Z])", divided, text)
    )
    found = simulate_deck(path, folder, TINY_STEPS * len(model.step_sizes), *OPTIONS)
    names = "well_pressures", "well_volumes", "cell_pressures"
    at_ends = slice(TINY_STEPS - 1, None, TINY_STEPS)
    return replace(
        found, **{n: {k: v[at_ends] for k, v in getattr(found, n).items()} for n in names}
    )


def measure(seed: int, folder: Path, with_opm: bool) -> dict[str, float]:
    (path := folder / "MODEL.DATA").write_text(text := RandomDeck(seed, STRETCH).text)
    model = load_case(path).model
    exact = as_result(Reservoir(replace(model, time_tolerance=CONVERGED)).fine_run().finish())
    reservoir = Reservoir(model)
    reports = (fine := reservoir.fine_run()).finish()
    found = {
        "fine": misfit(reports, exact),
        "cem": misfit(reservoir.multiscale_run().finish(), exact),
        "estimate": fine.summary()["time_error"],
    }
    if with_opm:
        try:
            found["opm"] = misfit(reports, opm_on_tiny_steps(text, model, folder))
        except RuntimeError:
            print(f"{seed}: not run by OPM")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=5000, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--opm", type=int, default=0, help="how many decks OPM Flow runs too")
    options = parser.parse_args()
    rows = []
    for number, seed in enumerate(range(options.first, options.first + options.count)):
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            try:
                rows.append(row := measure(seed, Path(folder), number < options.opm))
            except (InputError, SolverError) as error:
                print(f"{seed}: {type(error).__name__}: {error}", flush=True)
                continue
        if max(row.values()) > TOLERANCE or "opm" in row:
            notes = [
                n
                for n in ("cannot flow", "OPM Flow differs", "in time")
                if any(n in str(w.message) for w in caught)
            ]
            print(f"{seed}:", *(f"{k} {v:.2%}" for k, v in row.items()), notes, flush=True)
    for method in ("fine", "cem"):
        values = np.array([row[method] for row in rows])
        print(
            f"{method}: {np.sum(values <= TOLERANCE)} of {len(rows)} within {TOLERANCE:.0%}; "
            f"median {np.median(values):.3%}, largest {values.max():.2%}"
        )
    ratios = np.array([row["estimate"] / row["fine"] for row in rows if row["fine"] > _NEGLIGIBLE])
    close = np.sum(np.abs(np.log(ratios)) < np.log(3))
    print(f"time_error over the true error: {close} of {len(ratios)} within a factor of 3")
    print("least, median, largest:", np.quantile(ratios, [0, 0.5, 1]).round(2))


if __name__ == "__main__":
    main()
