"""The long-lived MPI job must report each failure, and then serve the next test."""

import pytest

SCRIPT = """
import os, sys, time
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    eval(sys.argv[1])
MPI.COMM_WORLD.Barrier()
print(os.getpid())
"""


def test_a_failure_or_a_hang_on_one_rank_costs_that_request_alone(on_ranks, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    first = on_ranks(3, script, "None").split()
    assert len(set(first)) == 3
    assert on_ranks(3, script, "None").split() == first
    with pytest.raises(pytest.fail.Exception, match="ZeroDivisionError"):
        on_ranks(3, script, "1 / 0")
    with pytest.raises(pytest.fail.Exception, match="ran for over 1 s"):
        on_ranks(3, script, "time.sleep(100)", timeout=1)
    assert not set(on_ranks(3, script, "None").split()) & set(first)


@pytest.mark.ranks(3)
@pytest.mark.xfail(reason="the failure of a rank other than the first must be reported")
def test_a_failed_assertion_on_the_last_rank_fails_the_test():
    from mpi4py import MPI

    assert MPI.COMM_WORLD.rank < 2
