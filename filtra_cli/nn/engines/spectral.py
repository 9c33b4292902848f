"""The spectral engine's entry point: a convolution between regular fields, as one real matrix for each frequency.

Callers pass tensors shaped (batch, channel, y, x). `blocked` and `direct` take them as (batch, y, x, channel).
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from filtra_cli.nn.engines import blocked, direct, mixing
from filtra_cli.nn.engines.geometry import Geometry
from filtra_cli.nn.engines.products import fast_products
from filtra_cli.nn.engines.transforms import Plan, cached_plan, make_plan
from filtra_cli.nn.modes import is_eager_tensor, working_dtype


def convolve(x: Tensor, kernel: Tensor, geometry: Geometry, matrices: Tensor | None = None) -> Tensor:
    """Convolve `x`, shaped (batch, channel, y, x). The result is in channels-last memory.

    `kernel` is a folded filter, as from `TransformedKernel.expand_folded`.
    `matrices` is the result of `frequency_matrices`, for use without gradients.
    """
    x = x.to(working_dtype(x))
    kernel = kernel.to(x.dtype).contiguous()
    is_traced = not (is_eager_tensor(x) and is_eager_tensor(kernel))
    get_plan = make_plan if is_traced else cached_plan  # a tracer's stand-in tensors must stay out of the cache
    plan = get_plan(geometry, x.dtype, x.device)

    if is_traced or x.device.type != "cpu":
        if matrices is None:
            matrices = mixing.all_matrices(plan.table, kernel)
        return _channels_first(direct.apply_matrices(_channels_last(x), matrices, geometry, plan.source, plan.target))
    if matrices is not None:
        result, _ = _blocked_forward(x, kernel, plan, matrices)
        return result
    return _BlockedConvolution.apply(x, kernel, geometry, plan)


def frequency_matrices(kernel: Tensor, geometry: Geometry, dtype: torch.dtype) -> Tensor:
    """A folded filter's matrices at all frequencies, which inference can keep between calls."""
    plan = cached_plan(geometry, dtype, kernel.device)
    return mixing.all_matrices(plan.table, kernel.to(dtype))


def _channels_last(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1)


def _channels_first(x: Tensor) -> Tensor:
    return x.permute(0, 3, 1, 2)


def _blocked_forward(x: Tensor, kernel: Tensor, plan: Plan, matrices: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The output, and the input's spectrum, which the backward pass needs."""
    with fast_products(x.numel()):
        spectrum = blocked.analyse(_channels_last(x).contiguous(), plan.source, plan.frequencies)
        mixed = mixing.forward(spectrum, plan.table, kernel, matrices)
        result = blocked.synthesise(mixed, plan.target)
    # Once detached, the result is not a view to autograd, and so may be changed in place.
    return _channels_first(result).detach(), spectrum


def _blocked_backward(gradient: Tensor, spectrum: Tensor, kernel: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """The gradients of the images and the kernel: the forward pass's three steps, transposed and in reverse."""
    gradient = blocked.analyse(gradient.contiguous(), plan.target, plan.frequencies)
    gradient, kernel_gradient = mixing.backward(gradient, spectrum, plan.table, kernel)
    return blocked.synthesise(gradient, plan.source), kernel_gradient


class _BlockedConvolution(torch.autograd.Function):
    """The CPU engine, with its backward pass written out."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, kernel: Tensor, geometry: Geometry, plan: Plan) -> Tensor:
        result, spectrum = _blocked_forward(x, kernel, plan)
        ctx.save_for_backward(x, kernel, spectrum)
        ctx.geometry = geometry
        ctx.plan = plan
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        x, kernel, spectrum = ctx.saved_tensors
        gradient = _channels_last(gradient)
        with fast_products(x.numel()):
            # A second derivative or a tracer has to follow this pass, which it can only through `direct`.
            if torch.is_grad_enabled() or not is_eager_tensor(gradient):
                convolve_directly = partial(direct.convolve, geometry=ctx.geometry, plan=ctx.plan)
                pullback = torch.func.vjp(convolve_directly, _channels_last(x), kernel)[1]
                x_gradient, kernel_gradient = pullback(gradient)
            else:
                x_gradient, kernel_gradient = _blocked_backward(gradient, spectrum, kernel, ctx.plan)
        return _channels_first(x_gradient), kernel_gradient, None, None
