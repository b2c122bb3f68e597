"""What the kernels refuse, and what never reaches them."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_bls
from tests.kernels.paths import noise, on_path
from tests.support.clouds import Recorder, outsourced
from torch_bls.cli import main
from torch_bls.kernels import calls, choice
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.threads import one_core


class Watcher(TorchDispatchMode):
    """Sees each operation, as `make_fx` does."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or torch spends seconds importing its compiler

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return operation(*args, **(kwargs or {}))


@pytest.fixture(scope="module")
def calls_made():
    """Real arguments for every kernel, and what the worker answered meanwhile."""
    made = []
    run = calls.run
    with on_path(choice.available()[0]), pytest.MonkeyPatch.context() as patch:
        patch.setattr(calls, "run", lambda *arguments: made.append(arguments) or run(*arguments))
        x = noise(0, 300, 1, 12, 12)
        layer = torch_bls.ConvFeatureLayer(1, 4, contrast=True, deskew=True)
        cloud = Recorder()
        options = {"enhancement_nodes": 40, "solver": outsourced(cloud, wire_bits=8), "seed": 0}
        torch_bls.fit((x, noise(1, 300)), features=layer, **options)
        SeriesConvLayer(12, 12, 8, time_axis=1, seed=0)(x[:, 0])
    return made, cloud.replies


def test_every_kernel_refuses_an_array_of_another_size_or_type(calls_made):
    examples = {kernel: rest for kernel, *rest in calls_made[0]}
    assert len(examples) == 10
    for kernel, (arrays, *numbers) in examples.items():
        for place, array in enumerate(arrays):
            longer = array.new_zeros([size + 1 for size in array.shape])
            for wrong in (longer, array.half(), array[None].contiguous()):
                with on_path(choice.available()[0]), pytest.raises(ValueError, match=kernel):
                    calls.run(kernel, [*arrays[:place], wrong, *arrays[place + 1 :]], *numbers)


def test_no_kernel_reads_a_workers_reply(calls_made):
    made, replies = calls_made
    received = [tensor.numpy() for reply in replies for tensor in reply.tensors.values()]
    read = [array.numpy() for _, arrays, *_ in made for array in arrays]
    assert received
    assert not any(np.may_share_memory(ours, theirs) for ours in read for theirs in received)


def test_a_rotation_with_a_slot_out_of_range_is_refused(calls_made):
    _, arrays, numbers = next(call for call in calls_made[0] if call[0] == "rotate")
    for place in (2, 3, 5):
        for slot in (-1, 10**6):
            wrong = [array.clone() for array in arrays]
            wrong[place][0] = slot
            with on_path(choice.available()[0]), pytest.raises(ValueError, match="do not fit"):
                calls.run("rotate", wrong, numbers)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_gradients_and_other_dtypes_go_through_torch():
    layer = torch_bls.ConvFeatureLayer(1, 4, seed=0)
    x = noise(0, 2, 1, 8, 8)
    nodes = layer(x)
    (gradient,) = torch.autograd.grad(layer(leaf := x.clone().requires_grad_()).sum(), leaf)
    with torch.autograd.forward_ad.dual_level():
        dual = layer(torch.autograd.forward_ad.make_dual(x, x))
        along_x = torch.autograd.forward_ad.unpack_dual(dual).tangent
    torch.testing.assert_close(along_x.sum(), (gradient * x).sum(), rtol=1e-3, atol=0)
    torch.testing.assert_close(torch.vmap(layer)(x[None])[0], nodes)
    torch.testing.assert_close(layer.double()(x).float(), nodes)


@pytest.mark.parametrize("mode", [partial(torch.autocast, "cpu"), Watcher])
def test_modes_that_record_or_change_operations_go_through_torch(mode):
    x = noise(0, 2, 12, 20)
    layer = SeriesConvLayer(12, 20, 8, time_axis=1, seed=0)
    with on_path(choice.available()[0]), mock.patch.object(calls, "run") as run, mode():
        layer(x)
    run.assert_not_called()


def test_tensors_whose_memory_a_kernel_cannot_read_go_through_torch():
    layer = torch_bls.ConvFeatureLayer(1, 4, seed=0)
    x = noise(0, 2, 1, 8, 8)
    after_a_byte = bytearray(1) + x.numpy().tobytes()
    unaligned = torch.frombuffer(after_a_byte, dtype=x.dtype, offset=1).view(x.shape)
    torch.testing.assert_close(layer(unaligned), layer(x))
    torch.testing.assert_close(layer(torch._neg_view(-x)), layer(x))
    torch.testing.assert_close(torch.func.functionalize(lambda: layer(x))(), layer(x))
    torch.testing.assert_close(torch.func.functionalize(layer)(x[1:]), layer(x[1:]))


def test_threads_share_a_range_without_gaps_or_overlaps(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    counts = np.zeros(1000)
    parts = []

    def step(part):
        counts[part] += 1
        parts.append(part)

    with one_core():
        calls.in_parts(step, len(counts), values=10**7)
    assert len(parts) == 3 and (counts == 1).all()


def test_the_report_and_the_version_name_the_path(capsys):
    x = noise(0, 30, 2)
    for path in (choice.available()[0], choice.TORCH):
        with on_path(path):
            report = torch_bls.fit((x, x[:, 0]), enhancement_nodes=5).report
            with pytest.raises(SystemExit):
                main(["--version"])
        assert report.kernels == path
        assert path in str(report) and path in capsys.readouterr().out
    with on_path("mmx"), pytest.raises(ValueError, match="TORCH_BLS_KERNELS='mmx'.*unset"):
        torch_bls.fit((x, x[:, 0]), enhancement_nodes=5)
