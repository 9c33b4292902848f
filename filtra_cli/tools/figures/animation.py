"""A turning image beside its feature maps turned back."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from filtra_cli import files
from filtra_cli.data.pixels import fitting
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.nn import SteerableConv2d
from filtra_cli.plots.display import Display
from filtra_cli.symmetry.planar import disk, soft_disk, turn
from filtra_cli.tools.figures.learned import find_layer

TURNS = [7.5 * step for step in range(48)]
_TILE, _GAP, _CAPTION = 128, 10, 28
_ROWS, _COLUMNS = 2, 3
_BATCH = 8  # which divides the turns; a layer inside a `Lift` sees these first, and then their copies


def _enlarged(maps: Tensor, side: int) -> Tensor:
    return F.interpolate(maps, (side, side), mode="bicubic")


@torch.no_grad()
def turned_back(network: Network, wanted: str, image: Tensor) -> tuple[str, Tensor, Tensor]:
    """The layer's name, the turning inputs, and the strength of its first fields in the image's own frame.

    A field's strength is the root mean square of its components, which only trade places as the image turns.
    """
    name, layer = find_layer(network, wanted)
    # Fade to the shade that normalises to zero, so that the frame of the image leaves no trace.
    rest = network.preprocess.mean
    faded = (image - rest) * soft_disk(*image.shape[2:])
    inputs = torch.cat([turn(faded, degrees, mode="bicubic") for degrees in TURNS]) + rest
    seen: list[Tensor] = []
    with layer.register_forward_hook(lambda _, __, output: seen.append(output[:_BATCH].clone())):
        for batch in inputs.split(_BATCH):
            network(batch)
    maps = torch.cat(seen)
    if min(maps.shape[2:]) < 2:
        raise InputError(f"{name} gives a single pixel, which cannot be seen to rotate. Choose an earlier --layer.")
    fields = next(layer.out_type.split(maps))[1] if isinstance(layer, SteerableConv2d) else maps[:, None]
    strength = _enlarged(fields[:, :, : _ROWS * _COLUMNS].square().mean(1).sqrt(), _TILE)
    return (
        name,
        inputs,
        torch.cat([turn(frame[None], -degrees) for frame, degrees in zip(strength, TURNS, strict=True)]),
    )


def _paste(frame: Image.Image, rgb: np.ndarray, left: int, top: int) -> None:
    mask = Image.fromarray(disk(*rgb.shape[:2]).numpy())
    frame.paste(Image.fromarray((rgb.clip(0, 1) * 255).round().astype(np.uint8)), (left, top), mask)


def draw_animation(network: Network, wanted: str, image_data: Path, path: Path) -> None:
    spec = network.spec
    image = fitting.to_unit(fitting.fit(fitting.read(image_data, network.config.data, spec), spec)[None])
    name, inputs, maps = turned_back(network, wanted, image)
    maps = maps / (maps * disk(_TILE, _TILE)).amax((0, 2, 3), keepdim=True).clamp(min=1e-12)
    big, step = _ROWS * _TILE + (_ROWS - 1) * _GAP, _TILE + _GAP
    shown = map(Display([image[0].numpy()], spec).rgb, _enlarged(inputs, big).numpy())
    font, left, frames = ImageFont.load_default(15), big + 3 * _GAP, []
    for degrees, given, fields in zip(TURNS, shown, maps.numpy(), strict=True):
        frame = Image.new("RGB", (left + _COLUMNS * step, big + _CAPTION + _GAP), "white")
        _paste(frame, given, _GAP, _CAPTION)
        for number, field in enumerate(fields):
            row, column = divmod(number, _COLUMNS)
            _paste(frame, colormaps["viridis"](field)[..., :3], left + column * step, _CAPTION + row * step)
        draw = ImageDraw.Draw(frame)
        draw.text((_GAP, 5), f"input, rotated {degrees:.0f}°", "black", font)
        draw.text((left, 5), f"{name}, rotated back", "black", font)
        frames.append(frame)
    palette = frames[0].quantize(255)  # one for all frames, or still maps would flicker
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    with files.replacing(path) as staged:
        frames[0].save(staged, "GIF", save_all=True, append_images=frames[1:], duration=80, loop=0)
