"""A script ends with its own status and in good time, whatever its background threads are doing."""

import signal
import time

import pytest

from tests.support.workers import forked, running_forked

pytestmark = pytest.mark.timeout(120)

# A forked interpreter is taken apart as usual only after sys.exit.
BUSY_AT_EXIT = """
import sys, threading, time, torch, torch_bls
from torch_bls.outsourcing import job_handle
from torch_bls.ridge.report import Meter

op, seconds = sys.argv[1], float(sys.argv[2])
job_handle.HEARTBEAT_SECONDS = 0.01
is_busy = threading.Event()

class Slow(torch_bls.cloud.InProcessExecutor):
    def call(self, request):
        if request.op == op:
            is_busy.set()
            until = time.monotonic() + seconds
            while time.monotonic() < until:
                torch.zeros(8)
            print("finished")
        return super().call(request)

job = job_handle.JobHandle(Slow(), 3, Meter(), 100)
if op == "close":
    del job
assert is_busy.wait(20)
sys.exit(0)
"""


@pytest.mark.parametrize(
    ("op", "seconds"),
    [("close", 0.2), *(pytest.param(op, 3, marks=pytest.mark.full) for op in ("close", "ping"))],
)
def test_a_thread_that_frees_tensors_is_waited_for(op, seconds):
    assert forked("-c", BUSY_AT_EXIT, op, seconds) == "finished\n"


CLOSING_AT_EXIT = """
import os, sys, time, torch_bls
from torch_bls.outsourcing.job_handle import JobHandle
from torch_bls.ridge.report import Meter

url, token, ca, pid, number = sys.argv[1:]
access = dict(token=token, ca=ca) if url.startswith("https") else {}
job = JobHandle(torch_bls.connect(url, **access), 3, Meter(), 100)
os.kill(int(pid), int(number))
time.sleep(0.1)
del job
time.sleep(0.1)
print("ending", flush=True)
sys.exit(0)
"""


@pytest.mark.full
@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL])
def test_a_dead_worker_does_not_hold_up_the_exit(fault, serve, credentials):
    with serve() as worker:
        arguments = (worker.url, credentials.token, credentials.ca, worker.process.pid, int(fault))
        with running_forked("-c", CLOSING_AT_EXIT, *arguments) as client:
            assert client.stdout.readline() == "ending\n"
            start = time.monotonic()
            _, errors = client.communicate(timeout=60)
    assert client.returncode == 0, errors
    assert time.monotonic() - start < 10


SOLVING_AT_EXIT = """
import atexit, sys

@atexit.register  # before the library's own handler, and so it runs after that
def solve():
    A = torch.randn(300, 4)
    solver = torch_bls.OutsourcedRidgeSolver(torch_bls.cloud.InProcessExecutor(), chunk_rows=100)
    print(len(solver.solve(A, A[:, 0], ridge=1)))

import torch, torch_bls
"""


def test_an_exit_handler_can_still_solve():
    assert forked("-c", SOLVING_AT_EXIT) == "4\n"
