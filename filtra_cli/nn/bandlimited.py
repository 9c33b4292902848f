"""A ReLU that stays nearly equivariant at the angles between those of the group."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import constant, fx_leaf
from filtra_cli.nn.pointwise import require_permutation
from filtra_cli.symmetry.fields import FieldType, join
from filtra_cli.symmetry.representations import Regular

_OVERSAMPLING = 3  # a ReLU's overtones fall as 1/k², so little is left to alias at three times as many angles


def _angular_upsampling(rotations: int, order: int, highest: int) -> Tensor:
    """The matrix (3 · order, order) that samples a regular field's frequencies up to `highest` at more angles.

    This is trigonometric interpolation with the Dirichlet kernel. Flipped components are kept apart from the others.
    """
    coarse_steps = torch.arange(rotations, dtype=torch.float64, device="cpu")
    fine_steps = torch.arange(_OVERSAMPLING * rotations, dtype=torch.float64, device="cpu") / _OVERSAMPLING
    angles = (fine_steps[:, None] - coarse_steps) * (2 * torch.pi / rotations)
    frequencies = torch.arange(-highest, highest + 1, device="cpu")
    dirichlet = torch.cos(angles[..., None] * frequencies).sum(2) / rotations
    return torch.kron(dirichlet, torch.eye(order // rotations, device="cpu"))


def _conv1x1(matrix: Tensor) -> nn.Conv2d:
    """A layer that multiplies the channels of each pixel by the matrix."""
    out_channels, in_channels = matrix.shape
    conv = nn.Conv2d(in_channels, out_channels, 1, bias=False, device="meta")
    conv.weight = nn.Parameter(matrix[:, :, None, None].contiguous())
    return conv


class BandlimitedReLU(nn.Module):
    """ReLU on a regular field as a smooth function of the angle, with frequencies up to `highest`.

    The field is cut to those frequencies, sampled at three times as many angles, rectified, and cut again. A plain
    ReLU's overtones would alias onto the low frequencies, and tell a network where the image lies between two of
    the group's angles. A trivial field gets a plain ReLU.

    Law: layer(g·x) = g·layer(x), exactly for the group and closely for every other rotation. Shape: unchanged.

    >>> wave = torch.cos(torch.arange(8) * torch.pi / 4).view(1, 8, 1, 1)
    >>> BandlimitedReLU(FieldType.regular("c8"), 1)(wave).flatten()[::2].round(decimals=1)
    tensor([ 0.8000,  0.3000, -0.2000,  0.3000])
    """

    def __init__(self, field_type: FieldType, highest: int = 2) -> None:
        super().__init__()
        require_permutation(field_type, "ReLU")
        below_nyquist = (field_type.group.rotations - 1) // 2
        if not isinstance(highest, int) or not 0 <= highest <= below_nyquist:
            raise InputError(
                f"A field of {field_type.group} holds the frequencies 0 to {below_nyquist}, not {highest}."
            )
        self.in_type = self.out_type = field_type
        self.highest = highest

    def _rectify(self, x: Tensor) -> Tensor:
        """From one regular block, shaped (batch, component, field, y, x), to its (batch, channels, y, x)."""
        group = self.in_type.group
        matrix = constant(_angular_upsampling, x, group.rotations, group.order, self.highest)
        upsample = matrix.contiguous().expand(len(x), -1, -1)
        downsample = (matrix.T / _OVERSAMPLING).contiguous().expand(len(x), -1, -1)
        fields_last = x.movedim(2, -1)
        oversampled = torch.bmm(upsample, fields_last.flatten(2))
        y = torch.bmm(downsample, F.relu(oversampled, inplace=True))
        channels_last = y.view(fields_last.shape).movedim(1, 3).flatten(3)
        return channels_last.permute(0, 3, 1, 2)

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        parts = []
        for block, part in self.in_type.split(x):
            if isinstance(block.representation, Regular):
                parts.append(self._rectify(part))
            else:
                parts.append(F.relu(part.flatten(1, 2)))
        return join(parts)

    def plain(self, height: int, width: int) -> nn.Module:
        """An `nn.ReLU` between two 1x1 convolutions."""
        group = self.in_type.group
        upsampling = []
        downsampling = []
        for block in self.in_type.blocks:
            each_field = torch.eye(block.fields, dtype=torch.float64)
            if isinstance(block.representation, Regular):
                matrix = torch.kron(_angular_upsampling(group.rotations, group.order, self.highest), each_field)
                upsampling.append(matrix)
                downsampling.append(matrix.T / _OVERSAMPLING)
            else:
                upsampling.append(each_field)
                downsampling.append(each_field)
        upsample = _conv1x1(torch.block_diag(*upsampling))
        downsample = _conv1x1(torch.block_diag(*downsampling))
        return nn.Sequential(upsample, nn.ReLU(), downsample)

    def extra_repr(self) -> str:
        return f"highest={self.highest}"
