import threading

import pytest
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


@pytest.mark.full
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


def test_blocks_go_to_several_threads_and_give_the_same_model(digits, request, monkeypatch):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    layer = torch_bls.ConvFeatureLayer(1, 4, kernel_size=3, pool=2, seed=0)
    forward = type(layer).forward
    seen = set()

    def spy(self, x):
        seen.add((threading.get_ident(), torch.get_num_threads()))
        return forward(self, x)

    monkeypatch.setattr(type(layer), "forward", spy)
    weights = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        with torch.inference_mode():
            model = torch_bls.fit(digits.train, features=layer, enhancement_nodes=20, seed=0)
        weights.append(model.weight)
    assert len(seen) > 1 and {threads for _, threads in seen} == {1}
    assert torch.equal(*weights)


def test_a_backbone_is_never_run_twice_at_once(digits, request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(3)
    callers = set()
    backbone = torch.nn.Flatten()
    backbone.register_forward_hook(lambda *_: callers.add(threading.get_ident()))
    torch_bls.fit(digits.train, features=backbone, enhancement_nodes=20).predict(digits.x)
    assert callers == {threading.get_ident()}


@pytest.mark.full
def test_a_thread_that_outlives_the_main_one_can_predict():
    script = """
import threading, torch, torch_bls
torch.set_num_threads(2)
x = torch.randn(600, 5)
model = torch_bls.fit((x, x[:, 0]), enhancement_nodes=0)
def serve():
    threading.main_thread().join()
    print(len(model.predict(x)))
threading.Thread(target=serve).start()
"""
    assert python("-c", script) == "600\n"
