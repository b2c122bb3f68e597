"""`make test-gpu` runs these on CUDA, or on a simulated device if there is none."""

from pathlib import Path

import pytest
import torch


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.gpu)


@pytest.fixture(scope="session")
def device():
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    from tests.support.simulated_device import DEVICE

    return DEVICE


@pytest.fixture
def simulation(device):
    if device.type == "cuda":
        pytest.skip("only the simulated device counts its operations")
    from tests.support import simulated_device

    simulated_device.operations_by_thread.clear()
    return simulated_device


@pytest.fixture
def tf32():
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    yield
    torch.backends.cuda.matmul.allow_tf32 = before
