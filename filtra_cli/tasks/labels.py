"""The base of a task's labels. `LabelReader` reads them; this adds how `inspect` draws them."""

from pathlib import Path
from typing import Any

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.discovery.base import Part, Source, spread
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.pixels import fitting

CONTACT_SHEET_IMAGES = 40
MAX_CLASSES_NAMED = 12  # in the line that describes a task


class Labels(LabelReader):
    def examples(self, labels: Part, spec: DataSpec) -> list[str]:
        """The keys of the images to show on the contact sheet, from the label of each key."""
        return spread(list(labels), CONTACT_SHEET_IMAGES)

    def caption(self, label: Any) -> str:
        """The text that goes with an image of this label."""
        return str(label)

    def arrows(self, label: Any) -> list[float]:
        """The directions to draw from the image's centre, in degrees counter-clockwise from up."""
        return []

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        """Write a contact sheet: some of the images as the network would get them, each with its label."""
        from filtra_cli.plots.sheets import Example, draw_examples

        labels = source.everything()
        keys = self.examples(labels, spec)
        images = {position: fitting.fit(image, spec) for position, image in source.read_images(keys)}
        examples = []
        for position, key in enumerate(keys):
            pixels = fitting.to_unit(images[position]).numpy()
            captions = (self.caption(labels[key]), Path(source.name(key)).name)
            examples.append(Example(pixels, captions, self.arrows(labels[key])))
        title = f"{len(keys)} of {len(labels):,} images, at {spec.size}×{spec.size}"
        draw_examples(examples, spec, title, path)
