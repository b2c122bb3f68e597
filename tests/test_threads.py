import threading

import torch

import torch_bls
from tests.support.clouds import outsourced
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
