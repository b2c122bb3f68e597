"""The worker's jobs and limits, without a transport."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.clouds import Recorder, outsourced
from tests.support.data import problem, reference, relative_error
from torch_bls import CloudError
from torch_bls.cloud import InProcessExecutor, Message
from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.cloud.worker import jobs
from torch_bls.cloud.worker.limits import Limits
from torch_bls.cloud.worker.operations import Worker
from torch_bls.outsourcing.job_handle import JobHandle
from torch_bls.ridge.report import Meter


def limited(**limits):
    cloud = InProcessExecutor()
    cloud._worker = Worker(Limits(**limits))
    return cloud


def open_job(cloud, columns=3):
    return cloud.call(Message("open", {"columns": columns})).params


@pytest.mark.parametrize(
    ("limits", "flag"),
    [
        ({"max_columns": 99}, "--max-columns"),
        ({"max_memory_bytes": 100_000}, "--max-memory-gb"),
        ({"max_message_bytes": 10_000}, "--max-message-mb"),
    ],
)
def test_a_limit_is_named_before_any_row_is_sent(limits, flag):
    with pytest.raises(CloudError, match=flag):
        outsourced(cloud := Recorder(limited(**limits))).solve(*problem(50, 100), ridge=1)
    assert not cloud.sent("accumulate", "chunk") and not len(cloud.inner._worker.jobs)


def test_thirty_thousand_columns_are_admitted_where_memory_allows():
    assert "job" in open_job(limited(max_memory_bytes=16 * 10**9), 30_000)


def test_a_parked_job_gives_way_but_a_running_one_does_not():
    cloud = limited(max_jobs=2)
    running, parked = open_job(cloud), open_job(cloud)
    assert "--max-jobs" in open_job(cloud)["text"]
    cloud.call(Message("park", parked))
    assert "job" in open_job(cloud)
    assert cloud.call(Message("close", parked)).params["code"] == "unknown_job"
    assert cloud.call(Message("close", running)).op == "ok"


def test_a_drain_takes_a_job_only_from_a_fit_that_is_under_way():
    cloud = limited()
    table = cloud._worker.jobs
    meter = Meter()
    JobHandle(cloud, 3, meter, 100).close()
    table.is_draining = True
    assert table.has_running
    with pytest.raises(CloudError, match="shutting down"):
        JobHandle(cloud, 4, Meter(), 100)
    JobHandle(cloud, 4, meter, 100).park()
    assert not table.has_running


def test_a_client_that_names_no_fit_may_replace_its_job_once_and_soon(monkeypatch):
    cloud = limited()
    table = cloud._worker.jobs
    outsourced(cloud).solve(*problem(50, 3), ridge=1)
    assert not table.has_running
    job = open_job(cloud)
    table.is_draining = True
    cloud.call(Message("close", job))
    assert cloud.call(Message("open", {"columns": 3, "client": "bob"})).params["code"] == "busy"
    job = open_job(cloud)
    assert open_job(cloud)["code"] == "busy"
    monkeypatch.setattr(jobs, "_REOPENING_SECONDS", 0)
    assert cloud.call(Message("close", job)).op == "ok"
    assert open_job(cloud)["code"] == "busy" and not table.has_running


def test_only_the_whole_id_opens_a_job():
    cloud = InProcessExecutor()
    first, second = (open_job(cloud)["job"] for _ in range(2))
    assert first != second and len(first) >= 32
    assert cloud.call(Message("close", {"job": first[:-1]})).params["code"] == "unknown_job"


VALUES = st.one_of(st.integers(-1, 4), st.floats(), st.text(max_size=2), st.none(), st.just([1]))
TENSORS = st.lists(st.integers(0, 3), max_size=3).map(torch.ones)


@settings(max_examples=300)
@given(
    st.sampled_from([*Worker()._operations, *Worker()._job_operations, "eval"]),
    st.fixed_dictionaries(
        {}, optional=dict.fromkeys(["columns", "index", "ridge", "start", "stop", "width"], VALUES)
    ),
    st.fixed_dictionaries({}, optional=dict.fromkeys(["chunk", "rhs", "rows"], TENSORS)),
)
def test_no_request_reaches_an_internal_error(op, params, tensors):
    cloud = limited(max_memory_bytes=10**6)
    reply = cloud.call(Message(op, {**open_job(cloud), **params}, tensors))
    assert reply.op == "ok" or reply.params["code"] != "internal"


def test_several_workers_share_the_rows_and_the_client_sees_only_panels():
    (A, Y), workers = problem(900, 64), [Recorder() for _ in range(3)]
    W = outsourced(WorkerPool(workers), chunk_rows=100).solve(A, Y, ridge=1)
    assert relative_error(W, reference(A, Y, 1)) < 1e-10
    assert [len(worker.sent("accumulate", "chunk")) for worker in workers] == [3, 3, 3]
    received = [t for worker in workers for reply in worker.replies for t in reply.tensors.values()]
    assert max(tensor.numel() for tensor in received) <= 64 * 64 / 4
    assert not any(len(worker.inner._worker.jobs) for worker in workers)
