"""A trained network as prediction sees it: NumPy arrays in, and NumPy arrays out. Imports no torch.

torch and ONNX Runtime each implement `Runner`. So all that reads images and decodes outputs serves both, and an
export's bundle can carry that code to a machine without torch.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config

if TYPE_CHECKING:
    from filtra_cli.models.network import Network


class Symmetry(NamedTuple):
    """A flip from left to right, if `flip` is set, and then counter-clockwise quarter turns.

    The matrices say how it mixes the channels of the network's input and of its output, as it does a vector's.
    """

    flip: bool
    quarter_turns: int
    input_matrix: list[list[float]]
    output_matrix: list[list[float]]

    def apply_to_input(self, images: np.ndarray) -> np.ndarray:
        """The transformed images. Both are shaped (batch, channel, y, x)."""
        if self.flip:
            images = images[..., ::-1]
        matrix = np.array(self.input_matrix)
        mixed = _mix_channels(np.rot90(images, self.quarter_turns, (2, 3)), matrix)
        is_negated = np.min(matrix, axis=1) < 0  # about its zero, which lies at one half: x becomes 1 - x
        return mixed + is_negated[:, None, None] if is_negated.any() else mixed

    def undo_on_output(self, outputs: np.ndarray) -> np.ndarray:
        """From the outputs on transformed images to those on the images as they were, with or without pixels."""
        outputs = _mix_channels(outputs, np.array(self.output_matrix).T)  # it is orthogonal, so this is its inverse
        if outputs.ndim == 2:
            return outputs
        outputs = np.rot90(outputs, -self.quarter_turns, (2, 3))
        return outputs[..., ::-1] if self.flip else outputs


def _mix_channels(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    if np.array_equal(matrix, np.eye(len(matrix))):
        return values
    return np.einsum("cd,bd...->bc...", matrix.astype(values.dtype), values)


@dataclass(frozen=True)
class PixelLayout:
    """What tiling needs to know of a network that has an answer for each pixel.

    Attributes:
        stride: The output moves exactly with the image when that is shifted by a multiple of this many pixels.
        receptive_radius: An output pixel depends on the image within this many pixels of it.
        values_per_pixel: About how many values the widest feature map holds for each pixel of the image.
        out_channels: The channels of the output.
        symmetries: The quarter turns and flips that the network obeys, the identity first.
    """

    stride: int
    receptive_radius: int
    values_per_pixel: float
    out_channels: int
    symmetries: tuple[Symmetry, ...]

    @staticmethod
    def from_tree(tree: dict[str, Any]) -> "PixelLayout":
        """The inverse of `dataclasses.asdict`."""
        values = dict(tree)
        values["symmetries"] = tuple(Symmetry(*symmetry) for symmetry in tree["symmetries"])
        return PixelLayout(**values)


class Runner(ABC):
    config: Config
    spec: DataSpec

    @property
    @abstractmethod
    def layout(self) -> PixelLayout:
        """Defined only for a network that has an answer for each pixel."""

    @abstractmethod
    def infer(self, images: np.ndarray, moments: np.ndarray | None = None) -> np.ndarray:
        """The outputs for images in [0, 1], shaped (batch, channel, y, x).

        For tiles, `moments` has the whole images' means and variances, shaped (batch, 2, channel).
        """


Model: TypeAlias = "Network | Runner"


def runner_of(model: Model) -> Runner:
    """A runner as it is, or that of a torch network. Only the second imports torch."""
    if isinstance(model, Runner):
        return model
    from filtra_cli.tasks.torch_runner import RunnerNetwork, TorchRunner

    return model.runner if isinstance(model, RunnerNetwork) else TorchRunner(model)
