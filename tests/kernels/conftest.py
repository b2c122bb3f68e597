"""With KERNEL_RUNNER set to a command, these tests check that program and not the extension."""

import os
import sys

import pytest

import torch_bls.kernels
from tests.kernels.emulated import Emulated
from torch_bls.kernels import choice


@pytest.fixture(scope="package", autouse=True)
def compiled():
    if "KERNEL_RUNNER" not in os.environ:
        yield pytest.importorskip("torch_bls.kernels._compiled", reason="no compiler was found")
        return
    emulated = Emulated(os.environ["KERNEL_RUNNER"])
    with emulated.process, pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "torch_bls.kernels._compiled", emulated)
        patch.setattr(torch_bls.kernels, "_compiled", emulated, raising=False)
        choice.available.cache_clear()
        yield emulated
    choice.available.cache_clear()
