"""A ReLU that holds the angles between a group's own."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import constant, fx_leaf
from filtra_cli.nn.pointwise import require_permutation
from filtra_cli.symmetry.fields import FieldType, join
from filtra_cli.symmetry.representations import Regular

_OVERSAMPLING = 3


def _interpolation(rotations: int, order: int, highest: int) -> Tensor:
    """From a regular field's components to their frequencies up to `highest`, sampled at more angles."""
    finer, own = (torch.arange(n * rotations, dtype=torch.float64, device="cpu") / n for n in (_OVERSAMPLING, 1))
    apart = (finer[:, None] - own) * (2 * torch.pi / rotations)
    turns = torch.cos(apart[..., None] * torch.arange(-highest, highest + 1, device="cpu")).sum(2) / rotations
    return torch.kron(turns, torch.eye(order // rotations, device="cpu"))  # the mirrored components stay apart


def _pointwise(matrix: Tensor) -> nn.Conv2d:
    conv = nn.Conv2d(matrix.shape[1], len(matrix), 1, bias=False, device="meta")
    conv.weight = nn.Parameter(matrix[:, :, None, None].contiguous())
    return conv


class BandlimitedReLU(nn.Module):
    """ReLU on a regular field as a smooth function of the angle, with frequencies up to `highest`.

    The field is cut to those frequencies, sampled at three times as many angles, rectified, and cut again. A plain
    ReLU's overtones would fold back onto the low frequencies, and tell a network where it lies between two of its
    group's angles. layer(g·f) = g·layer(f) holds exactly for the group, and closely for every other turn. A trivial
    field gets a plain ReLU.

    >>> wave = torch.cos(torch.arange(8) * torch.pi / 4).view(1, 8, 1, 1)
    >>> BandlimitedReLU(FieldType.regular("c8"), 1)(wave).flatten()[::2].round(decimals=1)
    tensor([ 0.8000,  0.3000, -0.2000,  0.3000])
    """

    def __init__(self, field_type: FieldType, highest: int = 2) -> None:
        super().__init__()
        require_permutation(field_type, "ReLU")
        most = (field_type.group.rotations - 1) // 2
        if not (isinstance(highest, int) and 0 <= highest <= most):
            raise InputError(f"A field of {field_type.group} holds the frequencies 0 to {most}, not {highest}.")
        self.in_type = self.out_type = field_type
        self.highest, self._sizes = highest, (field_type.group.rotations, field_type.group.order)

    def _rectify(self, x: Tensor) -> Tensor:
        """x is (batch, component, field, y, x)."""
        finer, by_component = constant(_interpolation, x, *self._sizes, self.highest), x.movedim(2, -1)
        up, down = (matrix.contiguous().expand(len(x), -1, -1) for matrix in (finer, finer.T / _OVERSAMPLING))
        result = torch.bmm(down, F.relu(torch.bmm(up, by_component.flatten(2)), inplace=True))
        return result.view(by_component.shape).movedim(1, 3).flatten(3).permute(0, 3, 1, 2)

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        parts = []
        for block, part in self.in_type.split(x):
            regular = isinstance(block.representation, Regular)
            parts.append(self._rectify(part) if regular else F.relu(part.flatten(1, 2)))
        return join(parts)

    def plain(self, height: int, width: int) -> nn.Module:
        ups, downs = [], []
        for block in self.in_type.blocks:
            regular = isinstance(block.representation, Regular)
            finer = _interpolation(*self._sizes, self.highest) if regular else torch.ones(1, 1, dtype=torch.float64)
            ups.append(torch.kron(finer, torch.eye(block.fields)))
            downs.append(ups[-1].T / (_OVERSAMPLING if regular else 1))
        return nn.Sequential(_pointwise(torch.block_diag(*ups)), nn.ReLU(), _pointwise(torch.block_diag(*downs)))

    def extra_repr(self) -> str:
        return f"highest={self.highest}"
