"""The base of a task's labels: how to read them, and how to draw them for `inspect`."""

from pathlib import Path
from typing import Any

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.discovery.base import Part, Source, spread
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.pixels import fitting


class Labels(LabelReader):
    def examples(self, known: Part, spec: DataSpec) -> list[str]:
        """The keys to show."""
        return spread(list(known), 40)

    def caption(self, label: Any) -> str:
        return str(label)

    def arrows(self, label: Any) -> list[float]:
        """The directions to draw from the image's middle, in degrees counter-clockwise from up."""
        return []

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        """A contact sheet: some of the images as the network would get them, each with its label."""
        from filtra_cli.plots.sheets import Example, draw_examples

        known = source.everything()
        keys = self.examples(known, spec)
        images = {position: fitting.fit(image, spec) for position, image in source.read_images(keys)}
        examples = [
            Example(
                fitting.to_unit(images[position]).numpy(),
                (self.caption(known[key]), Path(source.name(key)).name),
                self.arrows(known[key]),
            )
            for position, key in enumerate(keys)
        ]
        draw_examples(examples, spec, f"{len(keys)} of {len(known):,} images, at {spec.size}×{spec.size}", path)
