"""A ridge solve that autograd can go through.

With M = (AᵀA + λI)⁻¹, W = MAᵀY and an incoming gradient Ḡ, all the gradients follow from Z = MḠ.
That is one more solve of the same system, by the same solver.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_bls.arrays import widest_float

if TYPE_CHECKING:
    from torch_bls.ridge.solver import KeptSystem


def solved_with_graph(system: "KeptSystem", A: Tensor, Y: Tensor, ridge: Tensor) -> Tensor:
    """In float64: Z has a part of size Ḡ/λ that A must cancel, which float32 would not."""
    device = A.device if widest_float(A.device) == torch.float64 else "cpu"
    W = _Solve.apply(system, *(each.to(device).double() for each in (A, Y, ridge)))
    return W.to(A.dtype).to(A.device)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(system: "KeptSystem", A: Tensor, Y: Tensor, ridge: Tensor) -> Tensor:
        return system.solve(A, Y, float(ridge))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.system, *tensors = inputs
        ctx.save_for_backward(*tensors, output)
        ctx.save_for_forward(*tensors, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        A, Y, ridge, W = ctx.saved_tensors
        Z = _InverseTimes.apply(ctx.system, A, gradient, ridge)
        if not torch.is_grad_enabled():  # or gradients of this gradient may follow
            ctx.system.release()
        of_Y = A @ Z
        of_A = None
        if ctx.needs_input_grad[1]:
            of_A = (Y - A @ W) @ Z.T - of_Y @ W.T
        return None, of_A, of_Y, -(Z * W).sum()

    @staticmethod
    def jvp(ctx: Any, _: None, in_A: Tensor, in_Y: Tensor, in_ridge: Tensor) -> Tensor:
        A, Y, ridge, W = ctx.saved_tensors
        change = in_A.T @ (Y - A @ W) + A.T @ (in_Y - in_A @ W) - in_ridge * W
        return _InverseTimes.apply(ctx.system, A, change, ridge)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _one_at_a_time(_Solve.apply, info.batch_size, axes, inputs)


class _InverseTimes(torch.autograd.Function):
    """MB. Its own backward pass is of the same kind, so gradients of any order work."""

    @staticmethod
    def forward(system: "KeptSystem", A: Tensor, B: Tensor, ridge: Tensor) -> Tensor:
        return system.inverse_times(A, B, float(ridge))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.system, A, _, ridge = inputs
        ctx.save_for_backward(A, ridge, output)
        ctx.save_for_forward(A, ridge, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        A, ridge, X = ctx.saved_tensors
        Z = _InverseTimes.apply(ctx.system, A, gradient, ridge)
        return None, -(A @ Z) @ X.T - (A @ X) @ Z.T, Z, -(Z * X).sum()

    @staticmethod
    def jvp(ctx: Any, _: None, in_A: Tensor, in_B: Tensor, in_ridge: Tensor) -> Tensor:
        A, ridge, X = ctx.saved_tensors
        change = in_B - in_A.T @ (A @ X) - A.T @ (in_A @ X) - in_ridge * X
        return _InverseTimes.apply(ctx.system, A, change, ridge)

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
