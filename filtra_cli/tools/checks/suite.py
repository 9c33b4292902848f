"""What `filtra check-equivariance` checks: one network, or every kind of layer and the paper's backbone."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import nn

from filtra_cli import nn as layers
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.runs.resolve import resolve
from filtra_cli.symmetry.planar import disk
from filtra_cli.symmetry.probes import rough_images
from filtra_cli.tasks.build import seeded_network, task_of
from filtra_cli.tools.checks.equivariance import Inconclusive, LayerResult, Report, check_equivariance

Size = tuple[int, int]
_MOST_IMAGES = 32


def check_network(
    network: Network, size: Size | None, loaded: Sequence[Path] = (), angle_tolerance: float | None = None
) -> Report:
    spec, images = network.spec, None
    size = size or (spec.size, spec.size)
    network.require_size(min(size))
    if loaded:
        inputs = Inputs(loaded, network.config.data, spec)
        rows = [row for _, row in islice(inputs.fitted(), _MOST_IMAGES)]
        inputs.require_all_read()
        images = to_unit(np.stack(rows)) * disk(spec.size, spec.size)
    with warnings.catch_warnings(action="ignore", category=Inconclusive):  # the report says so
        report = check_equivariance(network, size=size, images=images, angle_tolerance=angle_tolerance)
    with torch.no_grad():
        error = task_of(network).decoding_error(lambda: network(rough_images(1, spec.channels, size).float()))
    if error is None:
        return report
    report = replace(report, layers=[*report.layers, LayerResult("decoding", error == 0, error, None, None)])
    broken = replace(report, passed=False, first_failure="decoding", reason="changes the objects")
    return broken if error and report.passed else report


def _layer_kinds(group: str) -> dict[str, nn.Module]:
    regular, irrep = FieldType.regular(group, 2), FieldType.irrep(group, 0, 1)
    named = {"trivial": FieldType.trivial(group, 2), "irrep": irrep, "regular": regular}
    mixed = regular + irrep + named["trivial"]
    pairs = [(name, "regular") for name in named] + [("regular", "trivial"), ("regular", "irrep")]
    kinds: dict[str, nn.Module] = {
        f"{source} → {target}": SteerableConv2d(named[source], named[target], 5, padding=2, basis="paper")
        for source, target in pairs
    }
    return kinds | {
        "complete basis": SteerableConv2d(mixed, mixed, 5, padding=2),
        "harmonic basis": SteerableConv2d(mixed, mixed, 5, padding=2, basis="harmonic"),
        "band-limited copies": SteerableConv2d(mixed, mixed, 5, padding=2, interpolation="bandlimited"),
        "spectral engine": SteerableConv2d(regular, regular, 5, padding=2, engine="spectral"),
        "stride 2": SteerableConv2d(regular, regular, 5, stride=2, padding=2),
        "grouped": SteerableConv2d(regular, regular, 5, padding=2, groups=2),
        "lift": layers.Lift(nn.Conv2d(2, 3, 4, stride=3), FieldType.trivial(f"{group[0]}4", 2), 3),
        "upsampling": layers.FieldUpsample2d(mixed),
        "blur": layers.FieldBlur2d(mixed, stride=2),
        "disk mask": layers.DiskMask(mixed),
        "restriction": layers.Restrict(mixed, f"{group[0]}4"),
        "group norm": layers.FieldGroupNorm(mixed),
        "instance norm": layers.FieldInstanceNorm2d(mixed),
        "layer norm": layers.FieldLayerNorm2d(regular),
        "norm ReLU": layers.NormReLU(mixed, 0.1),
        "batch norm": layers.FieldBatchNorm2d(mixed),
        "ReLU": layers.FieldReLU(regular),
        "band-limited ReLU": layers.BandlimitedReLU(regular + named["trivial"]),
        "max pool": layers.FieldPool2d(regular, 3, 2),
        "mean pool": layers.FieldPool2d(mixed, 2, mode="mean"),
        "global pool": layers.GlobalPool2d(mixed),
        "group pool": layers.GroupPool(mixed),
    }


def check_everything(size: Size | None) -> dict[str, Report]:
    reports = {}
    for group in ("c8", "d8"):
        network = seeded_network(resolve(f"fmnist-{group}-cls"))
        whole = check_network(network, size)
        for name, layer in _layer_kinds(group).items():
            with torch.no_grad():  # a bias of zero or a scale of one would hide a fault
                for key, tensor in layer.state_dict().items():
                    if not key.startswith(("kernels", "log_threshold")):
                        tensor.uniform_(0.1, 0.5)
            reports[f"{group.upper()} {name}"] = check_equivariance(layer, size=size or (24, 27))
        reports[f"{group.upper()} paper's network"] = whole
    return reports
