"""Other exposures, empty fields, and classes that differ only in brightness."""

from pathlib import Path

import numpy as np
import pytest
from examples import drops, write_objects
from helpers import SMALL, sets

import filtra_cli
from filtra_cli.tasks.objects.matching import match

RECIPE = ["--task", "objects", *SMALL, *sets(data__size=24, model__channels="16,32", train__lr=0.03), "--json"]


def exposed(sample, gain, dtype=np.uint16):
    image, ids, points = sample
    return ((image + 20.0) * gain).astype(dtype), ids, points


@pytest.mark.parametrize("gain_in_training", [1, 8])  # the first could be taken for 8 bits
def test_the_exposure_changes_no_object_and_an_empty_field_has_none(filtra, gain_in_training):
    generator = np.random.default_rng(0)
    drawn = [exposed(drops(generator, (80, 80)), 0.9 * gain_in_training) for _ in range(8)]
    write_objects(Path("data"), drawn)
    filtra("train", "--data", "data", *RECIPE, "--max-steps", 150, "--out", "run")
    network = filtra_cli.load_model("run")

    sample = drops(generator, (80, 80), count=6)
    for gain in (0.25, 1, 16):
        image, truth, _ = exposed(sample, gain * gain_in_training)
        matches = match(truth, filtra_cli.predict(network, image)["mask"].astype(np.int32))
        assert (len(matches.true), *matches.counts) == (6, 6, 6)
    empty, _, _ = exposed(drops(generator, (200, 200), count=0), gain_in_training)
    assert filtra_cli.predict(network, empty)["count"] == 0


def test_brightness_alone_can_tell_the_classes_apart(filtra):
    """Each image has one class, so the two look the same once it is standardised."""
    generator = np.random.default_rng(0)
    gains = {"dim": 2, "bright": 12}
    names = list(gains) * 12
    drawn = [exposed(drops(generator), gains[name]) for name in names]
    write_objects(Path("data"), drawn)
    rows = [f"p{n}.png,{x},{y},{names[n]}" for n, (_, _, points) in enumerate(drawn) for x, y, _ in points]
    Path("classes.csv").write_text("\n".join(["image,x,y,stain", *rows]))
    labels = ["--labels", "classes.csv", "--target", "stain"]
    filtra("train", "--data", "data", *labels, *RECIPE, "--max-steps", 120, "--out", "run")

    sample = drops(generator)
    for name, gain in gains.items():
        objects = filtra_cli.predict("run", exposed(sample, gain)[0])["objects"]
        assert {row["label"] for row in objects} == {name}
