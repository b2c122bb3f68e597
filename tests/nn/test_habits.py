"""What users of torch expect of any module."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from PIL import Image

import torch_bls
from tests.support.kinds import problem
from tests.support.workers import ENVIRONMENT, python, running_forked
from torch_bls.data.feed import Feed
from torch_bls.data.first_rows import learnt_form
from torch_bls.data.source import Source
from torch_bls.data.tables.schema import TableOptions


def fitted(kind, **more):
    x, y, options = problem(kind)
    return torch_bls.fit((x[:150], y[:150]), **options, **more), x, y


@pytest.mark.parametrize("kind", ["classes", "labels", "images", "series"])
def test_log_probabilities_under_autograd_and_torch_func(kind):
    with torch.inference_mode():
        model, x, _ = fitted(kind)
    x = torch.from_numpy(x[:3])
    torch.testing.assert_close(
        model.predict_log_proba(x).exp(), model.predict_proba(x), atol=1e-4, rtol=0
    )

    def loss(row):
        return model.predict_log_proba(row[None])[0, 0]

    by_row = torch.vmap(torch.func.grad(loss))(x)
    (whole,) = torch.autograd.grad(model.predict_log_proba(x.requires_grad_())[:, 0].sum(), x)
    assert whole.any() and (by_row - whole).norm() < 1e-2 * whole.norm()
    _, slope = torch.func.jvp(loss, (x[0].detach(),), (whole[0],))
    assert float(slope) == pytest.approx(float(whole[0].square().sum()), rel=0.02)


def test_a_table_under_torch_func():
    model, table, _ = fitted("table")
    x = model.encode_table(table[:3])
    torch.testing.assert_close(
        torch.vmap(lambda row: model(row[None])[0])(x), model(x), atol=1e-4, rtol=0
    )
    assert 0.3 < torch.func.grad(lambda rows: model(rows).mean())(x)[:, 0].sum() < 2


def test_a_backbone_is_frozen_and_passes_gradients_to_the_input():
    x, y, _ = problem("classes")
    own = torch.nn.Linear(5, 8)
    model = torch_bls.fit((x, y), features=own, enhancement_nodes=20)
    assert own.weight.requires_grad and not any(each.requires_grad for each in model.parameters())
    x = torch.from_numpy(x).requires_grad_()
    model(x)[:, 0].sum().backward()
    assert x.grad[:, 0].mean() > 0


def test_overlapping_increments_wait_for_each_other():
    model, x, y = fitted("classes")

    def slowly(first):
        yield x[first : first + 30], y[first : first + 30]
        time.sleep(0.05)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(model.partial_fit, map(slowly, range(150, 270, 30))))
    assert model.report.rows == 270


def test_its_own_state_dict_leaves_a_model_able_to_learn():
    model, x, y = fitted("classes")
    state = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    model.load_state_dict(state)
    assert model.partial_fit((x[150:], y[150:])).report.rows == len(y)
    model.load_state_dict(state)
    with pytest.raises(ValueError, match="training_state=True"):
        model.partial_fit((x, y))


IN_A_FORKED_CHILD = """
import multiprocessing, pickle, torch, torch_bls
torch.set_num_threads(2)
x = torch.randn(600, 100)
model = torch_bls.fit((x, x[:, 0] > 0), enhancement_nodes=400, features="random")
def use():
    for method in (model, model.predict, model.predict_proba, model.unfamiliarity):
        method(x)
    model.partial_fit((x, x[:, 0] > 0))
    pickle.loads(pickle.dumps(model))
    2 * model.summarise((x, x[:, 0] > 0))
use()
child = multiprocessing.get_context("fork").Process(target=use)
child.start()
child.join(60)
print(child.exitcode)
child.kill()
"""


@pytest.mark.full
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_does_not_hang():
    env = {name: value for name, value in ENVIRONMENT.items() if "NUM_THREADS" not in name}
    assert python("-c", IN_A_FORKED_CHILD, env=env) == "0\n"


WRITING = """
import sys, pathlib, time
from torch_bls.files import replacing
with replacing(pathlib.Path(sys.argv[1])) as temporary:
    temporary.with_name("of a library").write_text("half")
    print(flush=True)
    time.sleep(60)
"""


@pytest.mark.skipif(os.name != "posix", reason="there is no SIGKILL")
def test_a_save_removes_what_a_killed_one_left_but_not_a_living_ones(tmp_path):
    model, _, _ = fitted("classes")
    with running_forked("-c", WRITING, tmp_path / "other") as writer:
        writer.stdout.readline()
        model.save(tmp_path / "model")
        assert len(os.listdir(tmp_path)) == 2
        writer.send_signal(signal.SIGKILL)
        writer.wait()
    model.save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]


def test_the_callers_tensor_stays_resizable():
    images = torch.rand(2, 1, 8, 8)
    torch_bls.ConvFeatureLayer(1, 4)(images)
    assert len(images.resize_(4, 1, 8, 8)) == 4


@pytest.mark.full
def test_large_images_are_reduced_alike_in_every_form(tmp_path):
    import onnxruntime

    rng = np.random.default_rng(0)
    y = np.arange(40) % 2
    patterns = rng.integers(0, 200, (2, 10, 10, 3)).repeat(27, axis=1).repeat(33, axis=2)
    x = (patterns[y] + rng.integers(0, 50, (40, 270, 330, 3))).astype("u1")
    model = torch_bls.fit(([Image.fromarray(image) for image in x], y), features="conv")
    assert model.input_shape == (270, 330, 3) and max(model._predictor.form.shape) < 100
    model.save(tmp_path / "model")
    model = torch_bls.load(tmp_path / "model")
    assert model.predict(x).tolist() == y.tolist() and model.input_shape == (270, 330, 3)
    model.export_onnx(tmp_path / "file.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "file.onnx")
    (chances,) = session.run(["probabilities"], {"input": x.astype("f4")})
    np.testing.assert_allclose(chances, model.predict_proba(x), atol=1e-3)


def test_large_images_wait_in_the_models_own_size():
    feed = Feed((torch.rand(1, 3, 1500, 2000), [number]) for number in range(4))
    Source(feed, learnt_form(feed, "auto", TableOptions()))
    first, *others = (batch.x.numel() for batch in feed.ahead(4))
    assert len(others) == 3 and max(others) < first / 100


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "make", [lambda: torch.jit.script(torch.nn.Linear(5, 8)), lambda: torch.nn.LazyLinear(8)]
)
def test_scripted_and_lazy_backbones(make):
    x, y, _ = problem("classes")
    model = torch_bls.fit((x, y), features=make(), enhancement_nodes=10)
    assert model.feature_nodes == 8 and not any(each.requires_grad for each in model.parameters())


def test_a_backbone_never_enters_training_mode():
    x, y, _ = problem("classes")
    model = torch_bls.fit((x, y), features=torch.nn.Dropout(), enhancement_nodes=10).train()
    assert model.training and not model.nodes.backbone.module.training


def test_an_increment_within_another_is_not_lost_in_silence():
    model, x, y = fitted("classes")

    def batches():
        yield x[150:200], y[150:200]
        model.partial_fit((x[200:210], y[200:210]))

    with pytest.raises(ValueError, match="changed the model while it was read"):
        model.partial_fit(batches())
    assert model.report.rows == 160
