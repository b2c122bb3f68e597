import contextlib
import re
import sys

import pytest
import torch

import torch_bls
from tests.support.clouds import Recorder, outsourced, three_workers
from tests.support.workers import forked
from torch_bls import cgroups
from torch_bls.memory import Recycler
from torch_bls.outsourcing import chunk_size


def test_a_matrix_is_lent_again_only_when_no_view_of_it_is_left():
    recycler, template = Recycler(), (30, 20, torch.float32)
    view = recycler.take(*template).fill_(1)[5:].detach().numpy()
    other = recycler.take(*template).fill_(2)
    assert (view == 1).all()
    del view
    assert (recycler.take(*template) == 1).all() and (other == 2).all()
    assert recycler.take(7, 20, torch.float32).shape == (7, 20)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slice/unit", {"slice/unit/memory.max": "max", "slice/memory.max": "900"}),
        ("0::/outside", {"memory.max": "2000", "memory.high": "900"}),
        ("4:cpu,memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": "900"}),
        (
            "0::/a",
            {
                "a/memory.max": "2000",
                "a/memory.current": "1500",
                "a/memory.stat": "inactive_file 300",
            },
        ),
    ],
)
def test_the_tightest_limit_of_the_processs_own_groups_counts(line, files, monkeypatch):
    files = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    files["/proc/self/cgroup"] = line
    monkeypatch.setattr(cgroups, "_read", lambda path: files.get(str(path), ""))
    assert min(cgroups.spare_bytes(own_bytes=100)) == 800


LIMITED_FIT = """
import resource, sys, warnings, numpy as np, psutil, torch_bls
url, spare = sys.argv[1:]
x = np.random.default_rng(0).normal(size=(7000, 4)).astype("f4")
solver = torch_bls.OutsourcedRidgeSolver(torch_bls.connect(url))
options = dict(features=torch_bls.FeatureLayer(4, 4), enhancement_activation="tanh", solver=solver)
torch_bls.fit((x[:600], x[:600, 0]), enhancement_nodes=600, **options)  # loads the libraries
limit = psutil.Process().memory_info().data + int(spare) * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
with warnings.catch_warnings(record=True) as caught:
    try:
        model = torch_bls.fit((x, x[:, 0]), enhancement_nodes=2000, gram_rows=6200, **options)
        print(model.report.rows, *(warning.message for warning in caught))
    except ValueError as error:
        print(error)
"""


@pytest.mark.full
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -d")
@pytest.mark.parametrize(
    ("spare", "outcome"), [(170, "7000 Memory is short.*chunk_rows="), (40, "Use fewer nodes")]
)
def test_under_a_ulimit_a_client_takes_smaller_chunks_or_refuses(spare, outcome, http_worker):
    assert re.search(outcome, forked("-c", LIMITED_FIT, http_worker.url, spare))


@pytest.mark.parametrize("protocol", ["rotation", "sharing"])
def test_chunks_shrink_to_the_memory_at_hand_and_then_the_fit_is_refused(protocol, monkeypatch):
    x = torch.randn(3000, 4)
    cloud = Recorder(three_workers() if protocol == "sharing" else None)
    options = {"feature_nodes": 4, "enhancement_nodes": 95, "solver": outsourced(cloud, protocol)}
    row_bytes = 100 * (12 if protocol == "rotation" else 32)
    monkeypatch.setattr(chunk_size, "available_bytes", lambda: 1500 * row_bytes)
    warns = pytest.warns(torch_bls.PrivacyWarning, match="chunk_rows=1024")
    with warns if protocol == "rotation" else contextlib.nullcontext():
        assert torch_bls.fit((x, x[:, 0]), **options).report.rows == 3000
    chunks = cloud.sent("accumulate", "chunk") or cloud.sent_shares(0)
    assert max(map(len, chunks)) == 1024

    cloud.requests.clear()
    monkeypatch.setattr(chunk_size, "available_bytes", lambda: 300 * row_bytes)
    with pytest.raises(ValueError, match="smaller chunk_rows"):
        torch_bls.fit((x, x[:, 0]), **options)
    assert not any(request.tensors for request in cloud.requests)
