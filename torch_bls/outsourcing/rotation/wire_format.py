"""The numbers in which the rotation's chunks travel, and rounding to them."""

import math

import torch
from torch import Tensor

from torch_bls.cloud.messages import Executor
from torch_bls.errors import CloudError
from torch_bls.outsourcing.job_handle import greet
from torch_bls.ridge.system import Problem

WIRE_DTYPES = {8: torch.int8, 16: torch.int16, 32: torch.float32, 64: torch.float64}


def agreed_dtype(cloud: Executor, wire_bits: int | None, problem: Problem) -> torch.dtype:
    if wire_bits is None and not (problem.is_fit and problem.dtype == torch.float32):
        return problem.dtype
    dtype = WIRE_DTYPES[wire_bits or 16]
    if dtype.is_floating_point:
        return dtype
    first = greet(cloud, 0)
    greetings = [first, *(greet(cloud, worker) for worker in range(1, first.workers))]
    if all("integers" in greeting.abilities for greeting in greetings):
        return dtype
    if wire_bits is None:
        return problem.dtype
    raise CloudError(
        f"wire_bits={wire_bits} needs workers that take integers, and one does not. Upgrade "
        "torch_bls on the worker, or leave wire_bits out."
    )


def step_for(chunk: Tensor, dtype: torch.dtype) -> float:
    """What one unit on the wire stands for, such that nothing wraps or is clipped."""
    low, high = torch.aminmax(chunk)
    largest = max(-float(low), float(high))
    if dtype.is_floating_point:
        if not largest <= torch.finfo(dtype).max:
            raise ValueError("The values are too large for float32. Use wire_bits=64.")
        return 1.0
    # Six bits, so that every integer times the step is exact in float32, and little is revealed.
    fraction, exponent = math.frexp(max(largest / torch.iinfo(dtype).max, 2.0**-120))
    return math.ldexp(math.ceil(fraction * 64) / 64, exponent)


def round_into(out: Tensor, values: Tensor, step: float) -> Tensor:
    """Fill `out`, and return what it holds as floats. `values` is used up."""
    if out.is_floating_point():
        return out.copy_(values)
    out.copy_(values.mul_(1 / step).round_())
    return values
