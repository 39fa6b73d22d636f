"""Rerun the paper's table, a row at a time, and print ours beside it.

python benchmarks/paper_table.py                    # all eight rows
python benchmarks/paper_table.py 3-8 --preset paper # Example 3 on 8^3 blocks, as published
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

from running import header, row, run, shared_case


class Row(NamedTuple):
    example: int
    blocks: int
    paper_layers: int
    our_layers: int
    paper_l2: float
    paper_energy: float


# The errors are those of Poveda, Fu, Chung and Zhao, who give no layers for Example 4.
ROWS = {
    "1-8": Row(1, 8, 4, 2, 2.1138e-3, 3.8058e-2),
    "2-4": Row(2, 4, 3, 2, 2.4004e-3, 4.4227e-1),
    "2-8": Row(2, 8, 4, 2, 4.5581e-4, 2.5249e-1),
    "2-16": Row(2, 16, 5, 2, 1.4257e-4, 1.258e-1),
    "3-4": Row(3, 4, 3, 2, 1.6111e-3, 2.9441e-1),
    "3-8": Row(3, 8, 4, 2, 1.9532e-4, 1.1653e-1),
    "3-16": Row(3, 16, 5, 2, 1.0160e-4, 5.1492e-2),
    "4-10": Row(4, 10, 3, 2, 1.8377e-3, 3.4547e-1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"some of {', '.join(ROWS)}")
    parser.add_argument("--preset", choices=["default", "paper"], default="default")
    parser.add_argument("--lifting", choices=["patches", "linear"], default="patches")
    parser.add_argument("--layers", type=int, help="instead of each row's own")
    parser.add_argument("--summaries", type=Path, help="a folder for each row's summary")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}")

    header(
        *("Example", "Blocks", "Paper's ε₀", "Paper's ε₁", "Layers", "Unknowns"),
        *("`l2`", "`l2_change`", "`energy`", "Offline / fine", "Fine / online", "Memory (GB)"),
    )
    for name in options.rows or ROWS:
        given = ROWS[name]
        usual = given.paper_layers if options.preset == "paper" else given.our_layers
        summary = run(
            shared_case(f"example{given.example}"),
            f"multiscale.coarse_cells={[given.blocks] * 3}",
            f"multiscale.layers={options.layers or usual}",
            f"multiscale.preset={options.preset}",
            f"multiscale.lifting={options.lifting}",
            "multiscale.modes=4",
        )
        cem, fine, errors = summary["cem"], summary["fine"]["seconds"], summary["errors"]
        row(
            *(given.example, f"{given.blocks}³", given.paper_l2, given.paper_energy),
            *(cem["layers"], cem["dofs"], errors["l2"], errors["l2_change"], errors["energy"]),
            *(cem["offline_seconds"] / fine, fine / cem["online_seconds"]),
            summary["peak_memory_mb"] / 1000,
        )
        if options.summaries:
            options.summaries.mkdir(parents=True, exist_ok=True)
            path = options.summaries / f"{name}-{options.preset}-{cem['layers']}.json"
            path.write_text(json.dumps(summary, indent=2))


if __name__ == "__main__":
    main()
