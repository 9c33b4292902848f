"""Trains the three rows of a direction cell, narrower and shorter, and prints each one's validation error.

Usage: OMP_NUM_THREADS=1 python benchmarks/paper_rows.py DATA OUT [--cell CELL] [--rows ROW...] [--set KEY=VALUE]...

The ordinary row's wide layers are computed by the Fourier method of `symmetry_gain.py`. They have the same weights
and outputs as `nn.Conv2d`, in a fraction of its time on a CPU.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

from symmetry_gain import fold, fourier_convolution, settings_of
from torch import Tensor, nn

import filtra_cli
from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.runs.resolve import parse_assignments

PRESET_ENDINGS = {"filtra": "", "r2conv": "-r2conv", "ordinary": "-conv"}
_direct_forward = nn.Conv2d.forward


def _fourier_forward(conv: nn.Conv2d, x: Tensor) -> Tensor:
    """The method needs even numbers of channels, and gains nothing on 1x1 filters."""
    if conv.in_channels % 2 or conv.out_channels % 2 or conv.kernel_size[0] == 1:
        return _direct_forward(conv, x)
    real, imaginary = fold(conv.weight)
    return fourier_convolution(x, real, imaginary, conv.bias, settings_of(conv))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--cell", default="kmnist-c8-reg")
    parser.add_argument("--rows", nargs="+", choices=PRESET_ENDINGS, default=list(PRESET_ENDINGS))
    parser.add_argument("--set", action="append", default=[], dest="assignments", metavar="KEY=VALUE")
    arguments = parser.parse_args()
    keep_freed_memory()
    settings = {"model.width": 0.5, "train.epochs": 2} | parse_assignments(arguments.assignments)
    for row in arguments.rows:
        preset = arguments.cell + PRESET_ENDINGS[row]
        with patch.object(nn.Conv2d, "forward", _fourier_forward if row == "ordinary" else _direct_forward):
            result = filtra_cli.train(preset, settings, data=arguments.data, out=arguments.out / row)
        print(f"{row}: validation {result['val_angle_error_deg']:.2f}°, {result['minutes']:.1f} minutes", flush=True)


if __name__ == "__main__":
    main()
