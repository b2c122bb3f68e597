"""A worker at its limits."""

import time

import pytest
import torch

import torch_bls
from tests.cloud.worker.test_jobs import limited, open_job
from tests.support.clouds import Before, outsourced
from tests.support.data import problem, reference, relative_error
from torch_bls import CloudError
from torch_bls.cloud import Message
from torch_bls.cloud.worker import jobs
from torch_bls.outsourcing import job_handle

A, Y = problem(300, 40)


@pytest.fixture
def quick_hearts(monkeypatch):
    for module in (jobs, job_handle):
        monkeypatch.setattr(module, "HEARTBEAT_SECONDS", 0.2)


def test_a_refused_job_evicts_nothing():
    cloud = limited(max_memory_bytes=10**6)
    cloud.call(Message("park", parked := open_job(cloud, 50)))
    assert open_job(cloud, 2000)["code"] == "limit"
    assert "job" in cloud.call(Message("fork", parked)).params


@pytest.mark.parametrize("protocol", ["rotation", "paper"])
@pytest.mark.parametrize("memory", [500_000, 3_000_000])
@pytest.mark.full
def test_an_admitted_job_finishes_however_many_come_after_it(protocol, memory, quick_hearts):
    cloud = limited(max_memory_bytes=memory, max_jobs=1000)

    def fill():
        for columns in (100, 30, 10, 3):
            needs = {"columns": columns, "message_bytes": 0}
            while "job" in cloud.call(Message("open", needs)).params:
                pass

    solver = outsourced(Before("accumulate", 1, fill, cloud), protocol, chunk_rows=100)
    assert relative_error(solver.solve(A, Y, ridge=1), reference(A, Y, 1)) < 1e-9
    assert len(cloud._worker.jobs) > 2


def test_a_dead_clients_job_gives_way(quick_hearts):
    cloud = limited(max_jobs=1)
    dead = cloud.call(Message("open", {"columns": 3, "heartbeat": True})).params
    assert relative_error(outsourced(cloud).solve(A, Y, ridge=1), reference(A, Y, 1)) < 1e-9
    assert cloud.call(Message("close", dead)).params["code"] == "unknown_job"


def test_a_slow_loaders_job_does_not(quick_hearts):
    cloud = limited(max_jobs=1)

    def slow_loader():
        yield torch.rand(300, 3), torch.arange(300) % 2
        time.sleep(1.5)
        with pytest.raises(CloudError, match="--max-jobs"):
            outsourced(cloud).solve(A, Y, ridge=1)
        yield torch.rand(300, 3), torch.arange(300) % 2

    assert (
        torch_bls.fit(slow_loader(), enhancement_nodes=9, solver=outsourced(cloud)).report.rows
        == 600
    )
