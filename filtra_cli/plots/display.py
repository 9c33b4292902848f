"""Making any image visible, however dark it is and however many bands it has."""

from collections.abc import Sequence

import numpy as np

from filtra_cli.config.datasets import DataSpec


class Display:
    """Stretches channels for the eye, alike for all the images given, so that they can be compared.

    Ordinary 8-bit images are shown as they are. Beyond three channels, each colour is the mean of a third.
    Where a few sources are far brighter than the ground, the stretch is an asinh, which keeps faint ones in sight.
    """

    def __init__(self, images: Sequence[np.ndarray], spec: DataSpec, always: bool = False) -> None:
        steps = [max(1, max(image.shape[1:]) // 128) for image in images]
        values = np.hstack([p[:, ::n, ::n].reshape(spec.channels, -1) for p, n in zip(images, steps, strict=True)])
        low, ground, high = np.percentile(values, [0.5, 75, 99.7], axis=1)
        high = np.where(high > low, high, values.max(1))
        eight_bit = spec.scaling is None or spec.scaling.shared == (0, 255)
        self.stretched = always or not (eight_bit and spec.channels in (1, 3) and high.max() > 0.5)
        self.low, self.span = low[:, None, None], np.where(high > low, high - low, 1)[:, None, None]
        self.ground = np.clip((ground - low)[:, None, None] / self.span, 1e-3, 1)
        thirds = np.array_split(np.arange(spec.channels), min(3, spec.channels))
        self.thirds = thirds[::-1] if spec.channels > 3 else thirds  # bands are listed from blue upwards

    def bands(self, image: np.ndarray) -> np.ndarray:
        if not self.stretched:
            return image.clip(0, 1)
        share = ((image - self.low) / self.span).clip(0, 1)
        return np.where(self.ground < 0.1, np.arcsinh(share / self.ground) / np.arcsinh(1 / self.ground), share**0.7)

    def rgb(self, image: np.ndarray) -> np.ndarray:
        bands = self.bands(image)
        return np.stack(([bands[third].mean(0) for third in self.thirds] * 3)[:3], -1)

    def caption(self) -> str:
        if len(self.low) in (1, 3):
            return "contrast stretched" * self.stretched
        names = ["magenta", "green"] if len(self.thirds) == 2 else ["red", "green", "blue"]
        spans = [f"{third[0] + 1}" + f"–{third[-1] + 1}" * (len(third) > 1) for third in self.thirds]
        return "contrast stretched; channels " + ", ".join(f"{s} {n}" for s, n in zip(spans, names, strict=True))
