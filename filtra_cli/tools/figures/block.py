"""One block of a steerable kernel: every filter from one input field to one output field."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from filtra_cli.errors import InputError
from filtra_cli.models.filters import mosaic
from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import FieldType, Group, SteerableConv2d
from filtra_cli.plots.canvas import save
from filtra_cli.symmetry.representations import Regular, Representation
from filtra_cli.tools.figures import learned

_PAPER_KERNEL_SIZE = 5


class _Field(NamedTuple):
    """One field of a feature map. A regular one's `channels` are in the paper's order: rotations, then flips."""

    representation: Representation
    channels: list[int]


def _fields_of(field_type: FieldType, groups: int = 1) -> list[_Field]:
    """All fields of a type; with `groups`, those that one group of a grouped convolution sees."""
    fields = []
    start = 0
    for block in field_type.blocks:
        representation = block.representation
        components = list(range(representation.size))
        if isinstance(representation, Regular):
            group = representation.group
            components = [group.index(element) for element in sorted(group.elements)]
        count = block.fields // groups
        for field in range(count):
            fields.append(_Field(representation, [start + component * count + field for component in components]))
        start += count * representation.size
    return fields


def _choose_field(fields: list[_Field], number: int, side: str) -> _Field:
    if not 0 <= number < len(fields):
        raise InputError(f"The layer has {side} fields 0 to {len(fields) - 1}, not {number}.")
    return fields[number]


def _end_fields(layer: SteerableConv2d, in_field: int, out_field: int) -> tuple[_Field, _Field]:
    source = _choose_field(_fields_of(layer.in_type, layer.groups), in_field, "input")
    target = _choose_field(_fields_of(layer.out_type), out_field, "output")
    return source, target


@torch.no_grad()
def kernel_block(layer: SteerableConv2d, in_field: int, out_field: int) -> np.ndarray:
    """The filters between two fields, counted from 0, shaped (output component, input component, y, x)."""
    source, target = _end_fields(layer, in_field, out_field)
    weight = layer.expanded_weight().float().cpu().numpy()
    return weight[np.ix_(target.channels, source.channels)]


def example_layer(group: Group) -> SteerableConv2d:
    """The paper's kernel between two regular fields, with random base filters that are the same every time."""
    regular = FieldType.regular(group)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return SteerableConv2d(regular, regular, _PAPER_KERNEL_SIZE, basis="paper")


def _is_regular(field_type: FieldType) -> bool:
    return isinstance(field_type.blocks[0].representation, Regular)


def steerable_layer(network: Network, layer_name: str | None) -> tuple[str, SteerableConv2d]:
    """A convolution and its full name. By default it is the first that maps regular fields to regular fields."""
    if layer_name is None:
        for name, candidate in convolutions(network).items():
            if not isinstance(candidate, SteerableConv2d):
                continue
            if _is_regular(candidate.in_type) and _is_regular(candidate.out_type):
                return name, candidate
    name, layer = learned.find_layer(network, layer_name or "1")
    if not isinstance(layer, SteerableConv2d):
        raise InputError(f"{name} is a plain convolution, which has no fields. Draw it without --block.")
    return name, layer


def _component_labels(field: _Field) -> list[str]:
    if isinstance(field.representation, Regular):
        return learned.element_labels(field.representation.group)
    return learned.numbered(field.representation.size)


def draw_block(name: str, layer: SteerableConv2d, in_field: int, out_field: int, path: Path) -> None:
    """Save a block, all on one colour scale, with a row for each output component and a column for each input one."""
    source, target = _end_fields(layer, in_field, out_field)
    block = kernel_block(layer, in_field, out_field)
    rows, columns, size, _ = block.shape

    # `mosaic` scales each row by itself, so the filters go in as one row, which is then cut up.
    strip = mosaic(block.reshape(1, rows * columns, size, size), learned.zoom_for(size))
    image = np.vstack(np.hsplit(strip, rows))
    figure, axes = learned.mosaic_figure(
        image, _component_labels(target), _component_labels(source), "of the block's peak"
    )
    axes.set_xlabel(f"input field {in_field}")
    axes.set_ylabel(f"output field {out_field}")
    title = f"{name}\n{source.representation} → {target.representation} under {layer.in_type.group}"
    if layer.in_type.group.mirrors:
        title += " (m: flipped, then rotated)"
    axes.set_title(title, fontsize=11)
    save(figure, path)
