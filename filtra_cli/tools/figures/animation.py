"""A GIF of a rotating image, beside its feature maps rotated back."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor, nn

from filtra_cli import files
from filtra_cli.data.pixels import fitting
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.nn import SteerableConv2d
from filtra_cli.plots.display import Display
from filtra_cli.symmetry.planar import disk, rotate, soft_disk
from filtra_cli.tools.figures.learned import find_layer

ANGLES = [7.5 * step for step in range(48)]  # one for each frame; they include those of C8 and C16
_FRAME_MILLISECONDS = 80
_BATCH_SIZE = 8  # divides the number of frames, so that every batch is full

# The grid of feature maps, and its sizes in pixels.
_ROWS = 2
_COLUMNS = 3
_MAP_SIDE = 128
_GAP = 10
_CAPTION_HEIGHT = 28
_INPUT_SIDE = _ROWS * _MAP_SIDE + (_ROWS - 1) * _GAP
_MAPS_LEFT = _INPUT_SIDE + 3 * _GAP


def _resize(maps: Tensor, side: int) -> Tensor:
    return F.interpolate(maps, (side, side), mode="bicubic")


def _rotating_inputs(network: Network, image: Tensor) -> Tensor:
    """The image at each of `ANGLES`. It fades to the value that normalises to zero, so its edges leave no trace."""
    mean = network.preprocess.mean
    faded = (image - mean) * soft_disk(*image.shape[2:])
    frames = [rotate(faded, degrees, mode="bicubic")[0] + mean for degrees in ANGLES]
    mixed = [network.inputs.mix(frame.numpy(), degrees) for frame, degrees in zip(frames, ANGLES, strict=True)]
    return torch.from_numpy(np.stack(mixed))


def _layer_outputs(network: Network, layer: nn.Module, inputs: Tensor) -> Tensor:
    outputs: list[Tensor] = []

    def record(_layer: nn.Module, _inputs: object, output: Tensor) -> None:
        # A layer inside a `Lift` sees the batch first, and then its transformed copies.
        outputs.append(output[:_BATCH_SIZE].clone())

    with layer.register_forward_hook(record):
        for batch in inputs.split(_BATCH_SIZE):
            network(batch)
    return torch.cat(outputs)


@torch.no_grad()
def maps_rotated_back(network: Network, layer_name: str, image: Tensor) -> tuple[str, Tensor, Tensor]:
    """The layer's full name, the rotating inputs, and the strength of its first fields in the image's own frame.

    A field's strength is the root mean square of its components, which only trade places as the image rotates.
    Both tensors are shaped (angle, channel or field, y, x).
    """
    name, layer = find_layer(network, layer_name)
    inputs = _rotating_inputs(network, image)
    maps = _layer_outputs(network, layer, inputs)
    if min(maps.shape[2:]) < 2:
        raise InputError(f"{name} gives a single pixel, which cannot be seen to rotate. Choose an earlier --layer.")
    if isinstance(layer, SteerableConv2d):
        _, fields = next(layer.out_type.split(maps))  # (angle, component, field, y, x)
    else:
        fields = maps[:, None]
    strengths = fields[:, :, : _ROWS * _COLUMNS].square().mean(1).sqrt()
    strengths = _resize(strengths, _MAP_SIDE)
    rotated_back = [rotate(frame[None], -degrees) for frame, degrees in zip(strengths, ANGLES, strict=True)]
    return name, inputs, torch.cat(rotated_back)


def _paste_disk(frame: Image.Image, rgb: np.ndarray, left: int, top: int) -> None:
    pixels = (rgb.clip(0, 1) * 255).round().astype(np.uint8)
    mask = disk(*rgb.shape[:2]).numpy()
    frame.paste(Image.fromarray(pixels), (left, top), Image.fromarray(mask))


def _draw_frame(input_rgb: np.ndarray, maps: np.ndarray, degrees: float, layer_name: str) -> Image.Image:
    """The input on the left, and on the right its `maps`, shaped (field, y, x) with values from 0 to 1."""
    pitch = _MAP_SIDE + _GAP
    frame = Image.new("RGB", (_MAPS_LEFT + _COLUMNS * pitch, _INPUT_SIDE + _CAPTION_HEIGHT + _GAP), "white")
    _paste_disk(frame, input_rgb, _GAP, _CAPTION_HEIGHT)
    for index, feature_map in enumerate(maps):
        row, column = divmod(index, _COLUMNS)
        rgb = colormaps["viridis"](feature_map)[..., :3]
        _paste_disk(frame, rgb, _MAPS_LEFT + column * pitch, _CAPTION_HEIGHT + row * pitch)
    font = ImageFont.load_default(15)
    pen = ImageDraw.Draw(frame)
    pen.text((_GAP, 5), f"input, rotated {degrees:.0f}°", "black", font)
    pen.text((_MAPS_LEFT, 5), f"{layer_name}, rotated back", "black", font)
    return frame


def draw_animation(network: Network, layer_name: str, image_path: Path, path: Path) -> None:
    """Save the GIF for one convolution, given by its name or number."""
    spec = network.spec
    fitted = fitting.fit(fitting.read(image_path, network.config.data, spec), spec)
    image = fitting.to_unit(fitted[None])
    name, inputs, maps = maps_rotated_back(network, layer_name, image)
    field_peaks = (maps * disk(_MAP_SIDE, _MAP_SIDE)).amax((0, 2, 3), keepdim=True)
    maps = maps / field_peaks.clamp(min=1e-12)
    display = Display([image[0].numpy()], spec)
    enlarged_inputs = _resize(inputs, _INPUT_SIDE)
    frames = [
        _draw_frame(display.rgb(frame_input), frame_maps, degrees, name)
        for frame_input, frame_maps, degrees in zip(enlarged_inputs.numpy(), maps.numpy(), ANGLES, strict=True)
    ]
    palette = frames[0].quantize(255)  # one for all frames, or still maps would flicker
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    with files.replacing(path) as staged:
        frames[0].save(staged, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0)
