"""Running one function on the torch code, and on every instruction set that there is."""

import os
from unittest import mock

import torch

from torch_bls.kernels import calls, choice


def on_path(path):
    return mock.patch.dict(os.environ, {choice.VARIABLE: path})


def on_each_set(function, kernel):
    """Its results, having checked that each came from that kernel."""
    results = []
    for path in choice.available()[:-1]:
        with on_path(path), mock.patch.object(calls, "run", wraps=calls.run) as run:
            results.append(function())
        assert kernel in [call.args[0] for call in run.call_args_list]
    assert results
    return results


def check(function, kernel, tolerance):
    with on_path(choice.TORCH):
        reference = function()
    for result in on_each_set(function, kernel):
        torch.testing.assert_close(result, reference, rtol=tolerance, atol=tolerance)


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def with_margins(matrix):
    """The same values as a view, between columns of NaN that would spoil any sum."""
    return torch.nn.functional.pad(matrix, (3, 2), value=torch.nan)[:, 3:-2]
