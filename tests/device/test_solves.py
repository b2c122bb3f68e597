"""Solves on a device: the caller's own, and a real worker's."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
import torch

import torch_bls
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import problem, reference, relative_error
from tests.support.workers import running


@contextmanager
def serving(device):
    """A fresh interpreter, since CUDA cannot be forked."""
    module = "torch_bls" if device.type == "cuda" else "tests.support.simulated_device"
    flags = ("--port", 0, "--device", device)
    with running(sys.executable, "-m", module, "serve", *flags, stderr=None) as process:
        line = process.stdout.readline()
        assert line.startswith("Listening on")
        yield line.split()[-1]


@pytest.fixture(scope="module")
def urls(device):
    with ExitStack() as stack:
        yield [stack.enter_context(serving(device)) for _ in range(3)]


def error_through(urls, rows=3000, columns=300, **options):
    A, Y = problem(rows, columns)
    with torch_bls.connect(urls) as cloud:
        W = outsourced(cloud, **options).solve(A, Y, ridge=1.0)
    return relative_error(W, reference(A, Y, 1.0))


def test_two_first_solves_at_once(device):
    with serving(device) as url, ThreadPoolExecutor(2) as threads:
        assert max(threads.map(error_through, [url, url])) < 1e-8


@pytest.mark.filterwarnings("ignore:.*ounding")
@pytest.mark.parametrize(
    ("bits", "error"), [(4, 0.9), (8, 0.1), (16, 1e-3), (32, 1e-5), (64, 1e-8)]
)
def test_each_wire_width(urls, bits, error):
    assert error_through(urls[0], wire_bits=bits) < error


@pytest.mark.filterwarnings("ignore:.*ounding")
def test_the_other_protocols(urls):
    assert error_through(urls, protocol="sharing") < 0.05
    assert error_through(urls[0], protocol="paper") < 1e-8


@pytest.mark.parametrize("name", SOLVERS)
def test_under_a_side_stream(name, device):
    if device.type != "cuda":
        pytest.skip("the simulated device has no streams")
    A, Y = problem(3000, 1200)
    half = A.to(device) / 2
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        torch.cuda._sleep(10**9)  # so that another stream would read the sum before it is made
        W = SOLVERS[name]().solve(half + half, Y.to(device), ridge=1.0).cpu()
    assert relative_error(W, reference(A, Y, 1.0)) < 1e-3


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("name", SOLVERS)
def test_with_tf32(name, device):
    A, Y = (matrix.float() for matrix in problem(3000, 300))
    W = SOLVERS[name]().solve(A.to(device), Y.to(device), ridge=1.0)
    assert W.device == device
    assert relative_error(W.cpu(), reference(A, Y, 1.0)) < (1e-2 if name == "mixed" else 2e-4)


@pytest.mark.filterwarnings("ignore:.*ounding")
def test_the_workers_times(urls, device, capsys):
    """They are only printed. On the simulated device they mean nothing."""
    A = torch.randn(16_384, 5000) if device.type == "cuda" else torch.randn(2048, 500)
    lines = [f"A Gram matrix of {tuple(A.shape)} on {device}:"]
    for dtype in (torch.float32, torch.float64):
        own = A.to(device, dtype)
        for _ in range(2):  # the first loads the library
            start = time.perf_counter()
            float((own.T @ own)[0, 0])
        lines.append(f"torch's own product, {dtype}: {time.perf_counter() - start:.3f} s")
    with torch_bls.connect(urls[0], timeout=120) as cloud:
        for bits in (8, 16, 32):
            solver = outsourced(cloud, wire_bits=bits)
            solver.solve(A, A[:, 0], ridge=100.0)
            assert solver.report.error_bound < 1e-4
            lines.append(
                f"the worker, with its solve, {bits} bits: {solver.report.cloud_seconds:.3f} s"
            )
    with capsys.disabled():
        print("", *lines, sep="\n")
