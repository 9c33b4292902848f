"""What `filtra check-equivariance` checks: one network, or every kind of layer and the paper's backbone."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.models.network import Network
from filtra_cli.nn import (
    BandlimitedReLU,
    DiskMask,
    FieldBatchNorm2d,
    FieldBlur2d,
    FieldGroupNorm,
    FieldInstanceNorm2d,
    FieldLayerNorm2d,
    FieldPool2d,
    FieldReLU,
    FieldType,
    FieldUpsample2d,
    GlobalPool2d,
    GroupPool,
    Lift,
    NormReLU,
    Restrict,
    SteerableConv2d,
)
from filtra_cli.runs.resolve import resolve
from filtra_cli.symmetry.planar import disk
from filtra_cli.symmetry.probes import rough_images
from filtra_cli.tasks.build import seeded_network, task_of
from filtra_cli.tools.checks.equivariance import check_equivariance
from filtra_cli.tools.checks.results import Inconclusive, LayerResult, Report

Size = tuple[int, int]
_MAX_IMAGES = 32  # all of them go through the network as one batch, once for each group element
_LAYER_INPUT_SIZE = (24, 27)  # an even side and an odd one, since strided layers centre them differently


def check_network(
    network: Network, size: Size | None, image_paths: Sequence[Path] = (), angle_tolerance: float | None = None
) -> Report:
    """Check a task's network, and the decoding of its output. Other angles are tried on `image_paths`, if given."""
    size = size or (network.spec.size, network.spec.size)
    network.require_size(min(size))
    images = _read_images(network, image_paths) if image_paths else None
    with warnings.catch_warnings(action="ignore", category=Inconclusive):  # the report says so
        report = check_equivariance(network, size=size, images=images, angle_tolerance=angle_tolerance)
    return _with_decoding(report, network, size)


def _read_images(network: Network, paths: Sequence[Path]) -> Tensor:
    """The first images as one input batch, cut to the disk that every rotation keeps."""
    spec = network.spec
    inputs = Inputs(paths, network.config.data, spec)
    images = [image for _, image in islice(inputs.fitted(), _MAX_IMAGES)]
    inputs.require_all_read()
    origin = torch.from_numpy(network.inputs.origin)
    return (to_unit(np.stack(images)) - origin) * disk(spec.size, spec.size) + origin


@torch.no_grad()
def _with_decoding(report: Report, network: Network, size: Size) -> Report:
    """The report with a last line for the step that turns the output into objects, if the task has one."""
    error = task_of(network).decoding_error(lambda: network(rough_images(1, network.spec.channels, size).float()))
    if error is None:
        return report
    decoding = LayerResult("decoding", error == 0, error, interpolated_error=None, plain_error=None)
    report = replace(report, layers=[*report.layers, decoding])
    if report.passed and not decoding.passed:
        return replace(report, passed=False, first_failure="decoding", reason="changes the objects")
    return report


def _example_layers(group: str) -> dict[str, nn.Module]:
    """One small layer of every kind, by the name that the report gives it."""
    trivial = FieldType.trivial(group, 2)
    irrep = FieldType.irrep(group, 0, 1)
    regular = FieldType.regular(group, 2)
    mixed = regular + irrep + trivial
    grid_subgroup = f"{group[0]}4"
    return {
        "trivial → regular": SteerableConv2d(trivial, regular, 5, padding=2, basis="paper"),
        "irrep → regular": SteerableConv2d(irrep, regular, 5, padding=2, basis="paper"),
        "regular → regular": SteerableConv2d(regular, regular, 5, padding=2, basis="paper"),
        "regular → trivial": SteerableConv2d(regular, trivial, 5, padding=2, basis="paper"),
        "regular → irrep": SteerableConv2d(regular, irrep, 5, padding=2, basis="paper"),
        "complete basis": SteerableConv2d(mixed, mixed, 5, padding=2),
        "harmonic basis": SteerableConv2d(mixed, mixed, 5, padding=2, basis="harmonic"),
        "band-limited copies": SteerableConv2d(mixed, mixed, 5, padding=2, interpolation="bandlimited"),
        "spectral engine": SteerableConv2d(regular, regular, 5, padding=2, engine="spectral"),
        "stride 2": SteerableConv2d(regular, regular, 5, stride=2, padding=2),
        "grouped": SteerableConv2d(regular, regular, 5, padding=2, groups=2),
        "lift": Lift(nn.Conv2d(2, 3, 4, stride=3), FieldType.trivial(grid_subgroup, 2), 3),
        "upsampling": FieldUpsample2d(mixed),
        "blur": FieldBlur2d(mixed, stride=2),
        "disk mask": DiskMask(mixed),
        "restriction": Restrict(mixed, grid_subgroup),
        "group norm": FieldGroupNorm(mixed),
        "instance norm": FieldInstanceNorm2d(mixed),
        "layer norm": FieldLayerNorm2d(regular),
        "norm ReLU": NormReLU(mixed, 0.1),
        "batch norm": FieldBatchNorm2d(mixed),
        "ReLU": FieldReLU(regular),
        "band-limited ReLU": BandlimitedReLU(regular + trivial),
        "max pool": FieldPool2d(regular, 3, 2),
        "mean pool": FieldPool2d(mixed, 2, mode="mean"),
        "global pool": GlobalPool2d(mixed),
        "group pool": GroupPool(mixed),
    }


@torch.no_grad()
def _randomise_constants(layer: nn.Module) -> None:
    """A bias of zero or a scale of one would hide a fault. Filters are random already, and thresholds are set."""
    for key, tensor in layer.state_dict().items():
        if not key.startswith(("kernels", "log_threshold")):
            tensor.uniform_(0.1, 0.5)


def check_everything(size: Size | None) -> Report:
    """Check every kind of layer and the paper's network, under C8 and D8. Each has a line among `layers`."""
    reports = {}
    for group in ("c8", "d8"):
        network_report = check_network(seeded_network(resolve(f"fmnist-{group}-cls")), size)
        for name, layer in _example_layers(group).items():
            _randomise_constants(layer)
            reports[f"{group.upper()} {name}"] = check_equivariance(layer, size=size or _LAYER_INPUT_SIZE)
        reports[f"{group.upper()} paper's network"] = network_report
    return _merge(reports)


def _worst(errors: Iterable[float | None]) -> float | None:
    return max((error for error in errors if error is not None), default=None)


def _merge(reports: dict[str, Report]) -> Report:
    """Named reports as one, with the worst errors of all and the verdict of the first that failed."""
    lines = [
        replace(report.layers[-1], name=name, passed=report.passed, grid_error=report.grid_error)
        for name, report in reports.items()
    ]
    verdict = next(iter(reports.values()))
    for name, report in reports.items():
        if not report.passed:
            verdict = replace(report, first_failure=f"{name}: {report.first_failure}")
            break
    return replace(
        verdict,
        grid_error=max(report.grid_error for report in reports.values()),
        interpolated_error=_worst(report.interpolated_error for report in reports.values()),
        plain_error=_worst(report.plain_error for report in reports.values()),
        layers=lines,
        elements=[],
    )
