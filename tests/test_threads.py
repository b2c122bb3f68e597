import threading

import torch

import torch_bls
from tests.support.clouds import outsourced
from tests.support.workers import ENVIRONMENT, python
from torch_bls.threads import one_core


def test_the_clients_limit_is_its_own_threads_alone_and_is_lifted(digits, request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(3)
    elsewhere = []
    other = threading.Thread(target=lambda: elsewhere.append(torch.get_num_threads()))
    with one_core():
        other.start()
        other.join()
    torch_bls.fit(digits.head(100), enhancement_nodes=10, solver=outsourced())
    assert elsewhere == [3] and torch.get_num_threads() == 3


def test_the_limit_holds_for_mkl_after_set_num_threads():
    script = """
import os, torch
from torch_bls.threads import one_core
torch.set_num_threads(2)
with one_core():
    a, before = torch.ones(800, 800), len(os.listdir("/proc/self/task"))
    a @ a
    print(len(os.listdir("/proc/self/task")) - before)
"""
    environment = {k: v for k, v in ENVIRONMENT.items() if not k.endswith("_NUM_THREADS")}
    assert python("-c", script, env=environment) == "0\n"
