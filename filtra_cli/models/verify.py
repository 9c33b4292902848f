"""Refusing, before it trains, a user's network that is not equivariant."""

import copy

import torch

from filtra_cli.errors import InputError
from filtra_cli.models.layerwise import Probe, candidate_types, record_outputs
from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.symmetry.probes import rough_images

_TOLERANCE = 1e-3  # of a layer's largest value; far above float32 rounding, and far below any real fault
_IMAGES = 2  # the fewest that a batch norm can train on
_WEIGHT_NOISE = 0.1  # of a tensor's root mean square, or absolute for a tensor of zeros


def _as_if_trained(network: Network, images: torch.Tensor) -> Network:
    """A copy in eval mode whose weights and running statistics have moved.

    At its start, a layer such as `nn.BatchNorm2d` treats all channels alike, which hides that it will not later.
    """
    trained = copy.deepcopy(network)
    for weight in trained.parameters():
        if weight.requires_grad and weight.numel():
            rms = weight.square().mean().sqrt().item()
            weight.add_(torch.randn_like(weight), alpha=_WEIGHT_NOISE * (rms or 1))
    with trained.taking_fields():
        trained.train()(images)
    return trained.eval()


@torch.no_grad()
@true_float32()
def require_equivariant(network: Network) -> None:
    """Raise an `InputError` that names the first layer to break a quarter turn or a flip of the network's group."""
    group = network.in_type.group
    side = network.spec.size
    size = (side, side + 1) if network.per_pixel else (side, side)  # whole images come with even and odd sides
    images = rough_images(_IMAGES, network.spec.channels, size).float()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        trained = _as_if_trained(network, images)

    probe = Probe(images, network.in_type, group, [element for element in group.elements if group.keeps_grid(element)])
    with trained.taking_fields():
        outputs = record_outputs(trained, images)
        fits = probe.best_fits(trained, candidate_types(trained, outputs, network.in_type, network.out_type, group))
    failures = [(output, fit) for output, fit in zip(outputs, fits, strict=True) if max(fit.errors) > _TOLERANCE]

    # The type of an inner layer's output may only be a guess, so the verdict rests on the two that are certain.
    if any(output.layer in (trained.backbone, trained) for output, _ in failures):
        output, fit = failures[0]
        worst = probe.elements[fit.errors.index(max(fit.errors))]
        raise InputError(
            f"{network.config.model.backbone} is not equivariant under {group}. The layer {output.name} "
            f"({type(output.layer).__name__}), or the code just before it, breaks the symmetry: it is off by "
            f"{max(fit.errors):.2g} of its largest value under the element '{group.label(worst)}'. "
            "Use the layers of filtra_cli.nn there; or for a network without symmetry, set model.conv=vanilla."
        )
