"""The commands `ensemble`, `match` and `optimise`. Collective."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case.messages import listed
from cem_dolfinx.output.terminal import Terminal
from cem_dolfinx.study import Study

_MOST_LINES = 12  # of parameters; the tables have all
_RUNS = {
    "reduced_runs": "reduced",
    "cem_runs": "multiscale",
    "fine_runs": "fine",
    "gradients": "adjoint",
}


def run_study(comm: MPI.Comm, terminal: Terminal, options: argparse.Namespace) -> None:
    out = options.out or Path("results", f"{options.case.stem}-{options.command}")
    terminal.say(f"{options.case}: {options.command}, as {options.study} says")
    with terminal.progress() as progress:
        study = Study(
            options.case,
            options.study,
            options.set,
            basis=options.basis,
            progress=progress,
            comm=comm,
        )
        summary = getattr(study, options.command)(out, resume=options.resume)
    terminal.list(list(_closing_lines(summary)))
    terminal.say(f"Results are in {out}")


def _closing_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "misfit" in summary:
        counts = f"{summary['observations']:,} observations, {summary['parameters']:,} parameters"
        yield "Misfit", f"{summary['misfit']:.3g}, from {summary['prior_misfit']:.4g}; {counts}"
    if "cross_validated_misfit" in summary:
        yield "Cross-validated misfit", f"{summary['cross_validated_misfit']:.3g}"
    if summary["members"]:
        fit = summary.get("members_misfit")
        yield "Members", f"{summary['members']:,}" + (f", median misfit {fit:.3g}" if fit else "")
    by_narrowing = sorted(summary.get("factors", ()), key=lambda f: f["spread"] / f["prior_spread"])
    for each in by_narrowing[:_MOST_LINES]:
        narrowed = f"; spread {each['spread']:.2g}, from {each['prior_spread']:.2g}"
        yield each["name"], f"× {each['factor']:.3g}" + narrowed * math.isfinite(each["spread"])
    for each in summary.get("ranking", ())[: _MOST_LINES // 2]:
        yield each["name"], f"explains {each['share']:.0%} of the variance"
    for label, key, before in (
        ("Objective", "objective", "objective_as_given"),
        ("Volume", "volume_m3", "volume_as_given_m3"),
    ):
        if key in summary:
            given = "" if summary[before] is None else f", from {summary[before]:.6g}"
            yield label, f"{summary[key]:.6g} m³{given}"
    if "binding" in summary:
        yield "Held back by", listed(summary["binding"]) or "the wells' ranges alone"
    runs = (f"{summary[key]:,} {word}" for key, word in _RUNS.items() if summary[key])
    yield "Runs", ", ".join(runs) or "none: all were in the checkpoint"
