"""Convolution between regular fields as one real matrix product for each frequency."""

from typing import Any

import torch
from torch import Tensor

from filtra_cli.nn.engines import blocked, direct, mixing
from filtra_cli.nn.engines.geometry import Geometry
from filtra_cli.nn.engines.products import fast_products
from filtra_cli.nn.engines.transforms import Plan, cached_plan, make_plan
from filtra_cli.nn.modes import holds_data, working_dtype


def _forward(x: Tensor, kernel: Tensor, plan: Plan, matrices: Tensor | None = None) -> tuple[Tensor, Tensor]:
    with fast_products(x.numel()):
        spectrum = blocked.analyse(x.permute(0, 2, 3, 1).contiguous(), plan.source, plan.frequencies)
        result = blocked.synthesise(mixing.forward(spectrum, plan.table, kernel, matrices), plan.target)
    # Detached, the result is no view in autograd's eyes, and so may be changed in place.
    return result.permute(0, 3, 1, 2).detach(), spectrum


class _Blocked(torch.autograd.Function):
    """The CPU engine, with its backward pass written out, on tensors shaped (batch, channel, y, x)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, kernel: Tensor, geometry: Geometry, plan: Plan) -> Tensor:
        result, spectrum = _forward(x, kernel, plan)
        ctx.save_for_backward(x, kernel, spectrum)
        ctx.geometry, ctx.plan = geometry, plan
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        x, kernel, spectrum = ctx.saved_tensors
        geometry, plan = ctx.geometry, ctx.plan
        gradient = gradient.permute(0, 2, 3, 1)
        with fast_products(x.numel()):
            if torch.is_grad_enabled() or not holds_data(gradient):  # the gradient is itself being followed
                pullback = torch.func.vjp(
                    lambda *given: direct.convolve(given[0], given[1], geometry, plan), x.permute(0, 2, 3, 1), kernel
                )[1]
                back, kernel_back = pullback(gradient)
            else:
                back = blocked.analyse(gradient.contiguous(), plan.target, plan.frequencies)
                back, kernel_back = mixing.backward(back, spectrum, plan.table, kernel)
                back = blocked.synthesise(back, plan.source)
        return back.permute(0, 3, 1, 2), kernel_back, None, None


def frequency_matrices(kernel: Tensor, geometry: Geometry, dtype: torch.dtype) -> Tensor:
    """The matrices of all frequencies at once, which inference can keep between calls."""
    return mixing.all_matrices(cached_plan(geometry, dtype, kernel.device).table, kernel.to(dtype))


def convolve(x: Tensor, kernel: Tensor, geometry: Geometry, matrices: Tensor | None = None) -> Tensor:
    """Convolve `x`, shaped (batch, channel, y, x). The result is channels-last.

    `kernel` is a folded filter, as from `TransformedKernel.expand_folded`.
    `matrices` is the result of `frequency_matrices`, for use without gradients.
    """
    x = x.to(working_dtype(x))
    kernel, ordinary = kernel.to(x.dtype).contiguous(), holds_data(x) and holds_data(kernel)
    plan = (cached_plan if ordinary else make_plan)(geometry, x.dtype, x.device)
    if not ordinary or x.device.type != "cpu":
        matrices = mixing.all_matrices(plan.table, kernel) if matrices is None else matrices
        result = direct.apply_matrices(x.permute(0, 2, 3, 1), matrices, geometry, plan.source, plan.target)
        return result.permute(0, 3, 1, 2)
    if matrices is not None:
        return _forward(x, kernel, plan, matrices)[0]
    return _Blocked.apply(x, kernel, geometry, plan)
