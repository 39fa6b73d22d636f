"""Measured pumping tests: Sioux Flats beside AQTESOLV's fit, and Lauswiesen beside Theis.

    python benchmarks/pumping_tests.py FOLDER [--only sioux_flats|lauswiesen] [--out DIR]

FOLDER holds a folder for each site, with wells.csv, tests.csv and observations.csv.
"""

import argparse
import csv
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from running import header, row
from scipy.optimize import least_squares
from scipy.special import exp1

from cem_dolfinx.output.terminal import Terminal
from cem_dolfinx.study import Study

DAY = 86400.0
AQTESOLV = {"k (m/day)": 282.659, "Ss (1/m)": 4.211e-3}


def read(path: Path) -> list[dict]:
    with path.open() as file:
        return list(csv.DictReader(file))


def write_site(site: Path, folder: Path, guess: tuple, graded: dict, time: dict) -> None:
    """`guess` is a conductivity in m/s, and a specific storage. No radius makes a probe."""
    wells = read(site / "wells.csv")
    places = [{"name": w["well"], "at": [f"{w['x_m']} m", f"{w['y_m']} m"]} for w in wells]
    radii = [well["radius_m"] for well in wells]
    case = {
        "grid": {"graded": graded, "thickness": f"{wells[0]['thickness_m']} m"},
        "rock": {"conductivity": f"{guess[0]} m/s", "specific_storage": f"{guess[1]} 1/m"},
        "initial": {"head": "0 m"},
        "wells": [
            place | {"radius": f"{radius} m", "rate": "0 m3/s"}
            for place, radius in zip(places, radii, strict=True)
            if radius
        ],
        "probes": [place for place, radius in zip(places, radii, strict=True) if not radius],
        "solver": {"scheme": "two-point"},
        "time": time,
    }
    (folder / "case.toml").write_text(tomli_w.dumps(case))
    tests = [f"{t['test']},0,{t['well']},-{t['rate_m3_s']}" for t in read(site / "tests.csv")]
    (folder / "tests.csv").write_text("\n".join(["scenario,from [s],well,rate [m3/s]", *tests]))
    lines = ["scenario,name,time [s],drawdown [m],group"] + [
        f"{o['test']},{o['well']},{o['time_s']},{o['drawdown_m']},{pair_of(o)}"
        for o in between(site)
    ]
    (folder / "observed.csv").write_text("\n".join(lines))


def between(site: Path) -> list[dict]:
    """The pumped well's own rows hold its losses, and are left out."""
    return [each for each in read(site / "observations.csv") if each["test"] != each["well"]]


def pair_of(observation: dict) -> str:
    return "-".join(sorted([observation["test"], observation["well"]]))


def match(folder: Path, **study: object) -> dict:
    study |= {"observations": "observed.csv", "scenarios": "tests.csv", "members": 0}
    (folder / "study.toml").write_text(tomli_w.dumps(study))
    with Terminal(speaks=True).progress() as progress:
        found = Study(folder / "case.toml", folder / "study.toml", progress=progress)
        return found.match(folder / "match", resume=True)


def sioux_flats(site: Path, folder: Path) -> None:
    guess, time = (100 / DAY, 1e-2), {"step": "122700 s", "steps": 1, "tolerance": 0.002}
    write_site(site, folder, guess, {"smallest": "5 m", "reach": "1500 m", "growth": 1.3}, time)
    parameters = [{"kind": kind, "spread": 2.0} for kind in ("permeability", "pore_volume")]
    summary = match(folder, head_error="4 mm", parameters=parameters)
    found = np.multiply(guess, [DAY, 1]) * [each["factor"] for each in summary["factors"]]
    header("Sioux Flats", "Ours", "AQTESOLV", "Difference (%)")
    for ours, (name, theirs) in zip(found, AQTESOLV.items(), strict=True):
        row(name, f"{ours:.5g}", f"{theirs:.5g}", f"{100 * (ours / theirs - 1):.2f}")
    row("RMSE (mm)", 4 * np.sqrt(summary["misfit"]), 3.974, None)


def lauswiesen(site: Path, folder: Path) -> None:
    """The prior is the published one. The error is what mirrored tests differ by, 10 mm."""
    graded = {"smallest": "1.2 m", "reach": "300 m", "growth": 1.5}
    write_site(site, folder, (3.6e-3, 1.5e-2), graded, {"step": "6100 s", "steps": 1})
    parameters = [
        {"kind": kind, **more}
        for kind in ("permeability", "pore_volume")
        for more in (
            {"spread": 1.0},
            {"over": "columns", "spread": 0.73, "correlation_length": "13.1 m"},
        )
    ]
    summary = match(folder, head_error="10 mm", cross_validation="group", parameters=parameters)
    header("Lauswiesen", "RMSE of the fit (mm)", "Of pairs that were left out (mm)")
    row("Theis", *theis(site))
    row("Ours", *(10 * np.sqrt(summary[key]) for key in ("misfit", "cross_validated_misfit")))


def theis(site: Path) -> tuple[float, float]:
    at = {w["well"]: complex(float(w["x_m"]), float(w["y_m"])) for w in read(site / "wells.csv")}
    rates, rows = (
        {t["test"]: float(t["rate_m3_s"]) for t in read(site / "tests.csv")},
        between(site),
    )
    rate, distance, time, drawdown = np.transpose(
        [
            (
                rates[o["test"]],
                abs(at[o["test"]] - at[o["well"]]),
                *map(float, list(o.values())[2:]),
            )
            for o in rows
        ]
    )

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        T, S = np.exp(logarithms)
        return 1e3 * (rate / (4 * np.pi * T) * exp1(distance**2 * S / (4 * T * time)) - drawdown)

    def fitted(used: np.ndarray) -> np.ndarray:
        return residuals(least_squares(lambda x: residuals(x)[used], [-4, -3]).x)

    pairs = np.array([pair_of(each) for each in rows])
    left_out = np.concatenate([fitted(pairs != p)[pairs == p] for p in np.unique(pairs)])
    return np.sqrt(np.mean(fitted(pairs != "") ** 2)), np.sqrt(np.mean(left_out**2))


if __name__ == "__main__":
    sites = {"sioux_flats": sioux_flats, "lauswiesen": lauswiesen}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=sites)
    parser.add_argument("--out", type=Path, help="keep the studies here, and resume them")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in [options.only] if options.only else sites:
            if not (options.folder / name).is_dir():
                sys.exit(f"there is no folder {options.folder / name}")
            (work := (options.out or Path(scratch)) / name).mkdir(parents=True, exist_ok=True)
            sites[name](options.folder / name, work)
