"""A ridge solve that autograd can go through.

With M = (AᵀA + λI)⁻¹, W = MAᵀY and an incoming gradient Ḡ, all the gradients follow from Z = MḠ.
That is one more solve of the same system, by the same solver.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_bls.arrays import full_precision

if TYPE_CHECKING:
    from torch_bls.ridge.solver import KeptSystem


class Solve(torch.autograd.Function):
    @staticmethod
    def forward(system: "KeptSystem", A: Tensor, Y: Tensor, ridge: Tensor) -> Tensor:
        return system.solve(A, Y, float(ridge))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.system, *tensors = inputs
        ctx.save_for_backward(*tensors, output)

    @staticmethod
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        A, Y, ridge, W = ctx.saved_tensors
        Z = _InverseTimes.apply(ctx.system, A, gradient, ridge)
        of_Y = A @ Z
        of_A = None
        if ctx.needs_input_grad[1]:
            of_A = (Y.to(A) - A @ W) @ Z.T - of_Y @ W.T
        return None, of_A, of_Y.to(Y), -(Z * W).sum().to(ridge)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _one_at_a_time(Solve.apply, info.batch_size, axes, inputs)


class _InverseTimes(torch.autograd.Function):
    """MB. Its own backward pass is of the same kind, so gradients of any order work."""

    @staticmethod
    def forward(system: "KeptSystem", A: Tensor, B: Tensor, ridge: Tensor) -> Tensor:
        return system.inverse_times(A, B, float(ridge))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.system, A, _, ridge = inputs
        ctx.save_for_backward(A, ridge, output)

    @staticmethod
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        A, ridge, X = ctx.saved_tensors
        Z = _InverseTimes.apply(ctx.system, A, gradient, ridge)
        return None, -(A @ Z) @ X.T - (A @ X) @ Z.T, Z, -(Z * X).sum().to(ridge)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _one_at_a_time(_InverseTimes.apply, info.batch_size, axes, inputs)


def _one_at_a_time(
    function: Callable[..., Tensor], count: int, axes: tuple[Any, ...], inputs: tuple[Any, ...]
) -> tuple[Tensor, int]:
    system, *tensors = inputs
    is_one_matrix = axes[1] is None
    results = []
    for number in range(count):
        own = [
            tensor if axis is None else tensor.select(axis, number)
            for tensor, axis in zip(tensors, axes[1:], strict=True)
        ]
        results.append(function(system if is_one_matrix else system.for_other_rows(), *own))
    return torch.stack(results), 0
