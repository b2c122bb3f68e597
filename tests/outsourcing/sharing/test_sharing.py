import json

import numpy as np
import pytest
import torch
from scipy import stats

import torch_bls
from tests.support.clouds import Before, Dishonest, Fault, Recorder, outsourced, three_workers
from tests.support.data import batches, from_scratch, problem, reference, relative_error
from tests.support.workers import Credentials, Served
from torch_bls import CloudError, VerificationError
from torch_bls.cli import main
from torch_bls.cloud import InProcessExecutor, Message
from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.cloud.masks import MaskStream
from torch_bls.cloud.worker import sums

pytestmark = pytest.mark.filterwarnings("ignore:Rounding A before")

A, Y = problem(600, 24)
SMALL = {"enhancement_nodes": 80, "normalise": "sample", "seed": 0}


def sharing(cloud=None, **options):
    return outsourced(cloud, "sharing", **options)


def watched():
    return Recorder(three_workers())


def view(cloud):
    """All that is sent, but for what is random whatever the data."""
    seen = [
        (
            r.params["worker"],
            r.op,
            {k: v for k, v in r.params.items() if k not in ("job", "seed")},
            [t.shape for t in r.tensors.values()],
        )
        for r in cloud.requests
        if r.op != "ping"
    ]
    return sorted(seen, key=lambda item: item[0])


def test_fits_lists_of_ridges_weights_increments_and_saving(digits, tmp_path):
    (x, y), weights = digits.train, np.linspace(0.5, 2, 1200)
    settings = {"ridge": [0.3, 1e4], "validation": digits.train, "sample_weight": weights[:700]}
    model = torch_bls.fit(digits.head(700), solver=sharing(chunk_rows=256), **settings, **SMALL)
    model.partial_fit((x[700:703], y[700:703]), sample_weight=weights[700:703])
    model.add_nodes(digits.head(703), enhancement_nodes=20, sample_weight=weights[:703])
    assert (model.ridge, model.report.protocol) == (0.3, "sharing")
    error = relative_error(model.weight, from_scratch(model, x[:703], y[:703], weights[:703]))
    assert error < min(0.01, model.report.error_bound + model.report.rounding_error)
    model.save(tmp_path / "model", training_state=True)
    loaded = torch_bls.load(tmp_path / "model").partial_fit(
        (x[703:], y[703:]), sample_weight=weights[703:]
    )
    assert relative_error(loaded.weight, from_scratch(loaded, x, y, weights)) < 0.01


def test_the_automatic_ridge_and_probabilities_are_a_local_fits(digits):
    local, shared = (torch_bls.fit(digits.train, solver=s, **SMALL) for s in (None, sharing()))
    assert shared.ridge == local.ridge
    assert (
        relative_error(shared.predict_proba(digits.test_x), local.predict_proba(digits.test_x))
        < 0.01
    )


def test_what_is_sent_depends_on_the_sizes_alone():
    outlying = A.clone()
    outlying[::50] *= 1e6
    views = []
    for matrix, ridge in ((A, 1), (A * 0, 5), (outlying, 1e9), (A.sort(dim=0).values ** 3, 2)):
        sharing(cloud := watched(), chunk_rows=50).solve(matrix, Y * ridge, ridge=ridge)
        views.append(view(cloud))
        shares = torch.cat(cloud.sent_shares(0)).numpy().view(np.uint8)
        assert stats.chisquare(np.bincount(shares.ravel())).pvalue > 1e-9
    assert all(other == views[0] for other in views[1:])
    assert not {"ridge", "scale"} & {name for _, _, params, _ in views[0] for name in params}


def test_a_streams_messages_do_not_depend_on_its_labels(digits):
    views = []
    for y in (digits.y[:160], digits.y[:160].sort().values):
        model = torch_bls.BLS(solver=sharing(cloud := watched()), feature_nodes=20, **SMALL)
        for batch in batches(digits.x[:160], y, 16):
            model.partial_fit(batch)
        views.append(view(cloud))
    assert views[0] == views[1]


def test_no_mask_is_used_twice_even_after_a_restart():
    pool = three_workers()
    cloud = Before("add_share", 5, pool._executors[1].close, pool)
    W = sharing(cloud, chunk_rows=100).solve(A, Y, ridge=1)
    assert relative_error(W, reference(A, Y, 1)) < 0.01
    seeded = [r for r in cloud.requests if "seed" in r.params]
    assert len({r.params["seed"] for r in seeded}) == len(seeded) > 6
    assert all(r.params["worker"] == 2 and not r.tensors for r in seeded)


def test_the_masks_are_the_key_stream_of_aes():
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    seed = bytes(range(32))
    counters = b"".join(number.to_bytes(16) for number in range(15))
    expected = Cipher(algorithms.AES(seed), modes.ECB()).encryptor().update(counters)
    stream = MaskStream(seed)
    assert b"".join(stream.next_rows(n, 5).numpy().tobytes() for n in (1, 1, 10)) == expected


def test_a_workers_sums_are_exact_modulo_two_to_the_32():
    X = np.random.default_rng(0).integers(-(2**31), 2**31, (4500, 9))
    X[:2048, :3] = [-(2**31), 2**31 - 1, 2**21]
    sums.add_shares(
        total := torch.zeros(9, 9, dtype=torch.int32), torch.tensor(X).int().split(2048)
    )
    assert np.array_equal(np.tril(total.numpy()), np.tril((X.T @ X).astype(np.int32)))


@pytest.mark.parametrize("workers", [(0,), (1,), (2,), (0, 1, 2)], ids=str)
@pytest.mark.parametrize("change", [1, 2, 2**16, 2**30, -(2**31)])
def test_a_change_to_one_entry_is_caught_or_changes_nothing(workers, change):
    def alter(result, request):
        if request.params["worker"] in workers and request.params["stop"] == 24:
            result[-1, 3] += change
        return result

    # What the changes add to G₁ + G₂ − 2G₃.
    is_harmless = sum((1, 1, -2)[worker] for worker in workers) * change % 2**32 == 0
    solver = sharing(Dishonest("read_shares", alter, three_workers()))
    if is_harmless:
        assert relative_error(solver.solve(A, Y, ridge=1), reference(A, Y, 1)) < 0.01
    else:
        with pytest.raises(VerificationError):
            solver.solve(A, Y, ridge=1)


@pytest.mark.parametrize("workers", [(1,), (0, 1, 2)], ids=str)
@pytest.mark.parametrize("copies", [0, 2])
def test_a_dropped_or_repeated_chunk_is_caught_and_the_model_stays(workers, copies, digits):
    class Careless(Fault):
        is_on = False

        def call(self, request):
            if self.is_on and request.op == "add_share" and request.params["worker"] in workers:
                self.has_fired = True
                for index in range(1000, 1000 + copies):
                    super().call(
                        Message(request.op, {**request.params, "index": index}, request.tensors)
                    )
                return Message("ok")
            return super().call(request)

    model = torch_bls.fit(
        digits.head(300), solver=sharing(cloud := Careless(three_workers())), **SMALL
    )
    before, cloud.is_on = model.weight.clone(), True
    with pytest.raises(VerificationError):
        model.partial_fit(digits.head(50))
    assert torch.equal(model.weight, before)
    cloud.is_on = False
    model.partial_fit((digits.x[300:400], digits.y[300:400]))
    assert relative_error(model.weight, from_scratch(model, *digits.head(400))) < 0.01


@pytest.mark.parametrize(
    "kind", ["one outlier", "rows that grow", "a column that wakes", "constant"]
)
def test_nothing_wraps(kind):
    X, Y = problem(3000, 60)
    if kind == "one outlier":
        X[1234] *= 1e4
    elif kind == "rows that grow":
        X *= torch.logspace(0, 2, 3000)[:, None]
    elif kind == "a column that wakes":
        X[:150, 0] = 0
        X[:, 0] *= 300
    else:
        X[:], Y = 0.7, Y + 10
    W = (solver := sharing(chunk_rows=64)).solve(X, Y, ridge=100)
    assert relative_error(W, reference(X, Y, 100)) < min(0.01, solver.report.rounding_error)


@pytest.mark.full
def test_ten_million_rows():
    X = torch.rand(10**7, 3, generator=torch.Generator().manual_seed(0))
    W = sharing(chunk_rows=2**16).solve(X, X @ torch.tensor([1.0, 2, 3]), ridge=1)
    assert relative_error(W, [1, 2, 3]) < 1e-3


def test_too_few_workers_or_one_twice_get_nothing():
    one, other = InProcessExecutor(), InProcessExecutor()
    for workers, message in (([one, other], "needs three"), ([one, other, one], "twice")):
        with pytest.raises(ValueError, match=message):
            sharing(cloud := Recorder(WorkerPool(workers))).solve(A, Y, ridge=1)
        assert {request.op for request in cloud.requests} == {"hello"}
    with pytest.raises(ValueError, match="cannot serve pinv"):
        sharing().pinv(A, ridge=1)


@pytest.mark.full
def test_three_operators_from_the_command_line(https_worker, credentials, digits, tmp_path, capsys):
    others = []
    for name in "ab":
        (tmp_path / name).mkdir()
        others.append(Credentials(tmp_path / name))
    np.savez(data := tmp_path / "digits.npz", x=digits.x, y=digits.y)
    with Served(*others[0].flags) as second, Served(*others[1].flags) as third:
        urls, each = [https_worker.url, second.url, third.url], [credentials, *others]
        flags = {
            "cloud": urls,
            "ca": [c.ca for c in each],
            "token-file": [c.token_file for c in each],
        }
        command = ["train", f"--dataset={data}", "--enhancement-nodes=50", "--protocol=sharing"]
        assert main([*command, "--json", *(f"--{k}={','.join(v)}" for k, v in flags.items())]) == 0
        assert json.loads(capsys.readouterr().out)["report"]["protocol"] == "sharing"
        assert "refused" not in second.log() + third.log()  # as another's token would be
        with pytest.raises(CloudError, match="did not accept the token"):
            torch_bls.connect(
                urls, token=credentials.token, ca={u: c.ca for u, c in zip(urls, each, strict=True)}
            )
