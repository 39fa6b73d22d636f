"""The cost of a step in a short run and in a long one, with all of the output.

python benchmarks/long_runs.py [--steps 1000 10000] [--method fine]
"""

import argparse
import io
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from cem_dolfinx.cli import main

DECK = """RUNSPEC
DIMENS
 6 5 2 /
METRIC
WATER
GRID
DXV
 6*50 /
DYV
 5*40 /
DZV
 5 8 /
TOPS
 30*2000 /
EQUALS
 PERMX 50 /
 PERMY 50 /
 PERMZ 5 /
 PORO 0.2 /
 MULTPV 1000 /
/
PROPS
PVTW
 200 1.02 4.5E-5 0.5 0 /
DENSITY
 800 1020 0.75 /
SOLUTION
EQUIL
 2000 200 /
SCHEDULE
WELSPECS
 P G 6 5 1* WATER /
/
COMPDAT
 P 6 5 1 2 OPEN 2* 0.2 /
/
WCONPROD
 P OPEN WRAT 1* 10 3* 100 /
/
TSTEP
 {steps}*1 /
END
"""


def seconds(steps: int, method: str) -> float:
    """Processor time, which other work on the machine hardly changes."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        deck = Path(folder, "LONG.DATA")
        deck.write_text(DECK.format(steps=steps))
        start = time.process_time()
        if status := main(["run", str(deck), "--method", method, "--out", f"{folder}/out"]):
            raise SystemExit(status)
        return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs=2, default=[1000, 10000])
    parser.add_argument("--method", default="fine", choices=["fine", "cem", "both"])
    options = parser.parse_args()
    seconds(2, options.method)  # imports and compiles
    fixed = seconds(2, options.method)
    costs = [(seconds(steps, options.method) - fixed) / (steps - 2) for steps in options.steps]
    for steps, cost in zip(options.steps, costs, strict=True):
        print(f"{steps:>7,} steps: {1e3 * cost:.2f} ms a step")
    print(f"Ratio: {costs[1] / costs[0]:.2f}")
