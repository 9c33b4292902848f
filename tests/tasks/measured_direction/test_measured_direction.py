"""Angles that come from a table."""

from pathlib import Path

import numpy as np
import pytest
import torch
from examples import needle, write_table
from helpers import TINY, dataset, sets, task_for
from PIL import Image

from filtra_cli import build_model
from filtra_cli.config.datasets import DataSpec, eight_bit
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.data.pixels.fitting import fit, to_unit
from filtra_cli.io.images import ImageData
from filtra_cli.symmetry.groups import Group
from filtra_cli.tasks.shared.vector_task import angle_between, angles

MEASURED = {"task": "direction", "data.angle_column": "angle"}
READING = ["--task", "direction", "--angle-column", "angle"]
TRUE = np.arange(12) * 30 + 7.0


def axis_of(image):
    """From the second moments, in degrees from up."""
    y, x = np.mgrid[: image.shape[0], : image.shape[1]]
    spot = (-(y - np.average(y, weights=image)) - 1j * (x - np.average(x, weights=image))) ** 2
    return np.degrees(np.angle((spot * image).sum())) / 2 % 180


@pytest.mark.parametrize(
    ("cells", "settings"),
    [
        (TRUE, {}),
        ((TRUE + 180) % 360 - 180, {}),
        ([f"{angle}°" for angle in TRUE], {}),
        (TRUE + 90, {"angle_zero": "right"}),
        (360 - TRUE, {"angle_clockwise": True}),
        (np.radians(270 - TRUE), {"angle_zero": "right", "angle_clockwise": True, "angle_unit": "radians"}),
    ],
)
def test_each_convention_means_the_same_angles(tmp_path, cells, settings):
    write_table(tmp_path, "image,angle", zip(map(needle, TRUE + np.arange(12) % 5), cells, strict=True))
    changes = (
        MEASURED | {"data.path": "images", "data.labels": "labels.csv"} | {f"data.{k}": v for k, v in settings.items()}
    )
    data = dataset("images", changes)
    expected = TRUE[[int(Path(key).stem[1:]) for key in data.assignment["train"]]]
    assert data.train.labels == pytest.approx(expected)
    assert "look like" not in " ".join(data.warnings)
    answers = task_for("images", changes).predictor.rows(
        torch.tensor([[-np.sin(np.radians(37)), np.cos(np.radians(37))]])
    )
    assert answers == [pytest.approx({"angle_deg": 37} | ({"angle": cells[1]} if settings else {}))]


def test_angles_that_may_be_axes_get_a_warning(filtra, tmp_path):
    table = write_table(tmp_path, "image,angle", zip(map(needle, TRUE), TRUE % 180, strict=True))
    assert "--period 180" in filtra("inspect", "images", *table, *READING).err


def test_requests_that_cannot_be_understood(filtra, tmp_path):
    table = write_table(tmp_path, "image,angle", zip(map(needle, TRUE), [*TRUE[:-1], "NE"], strict=True))
    for flags, words in (
        (READING, "line 13, column 'angle': 'NE' is not a number"),
        (["--task", "direction", "--angle-column", "angel"], "Did you mean 'angle'"),
        (READING[2:], "--angle-column needs --task direction"),
        ([*READING, "--period", 200], "360 for a heading or 180"),
        (["--task", "direction", "--period", 180], "--angle-column"),
    ):
        assert words in filtra("train", "--data", "images", *table, *flags, "--out", "run", status=2).err
    assert not Path("run").exists()


@pytest.mark.parametrize("period", [180, 360])
def test_the_label_follows_every_augmentation(period):
    task = task_for(
        "images",
        MEASURED
        | {"data.period": period, "data.size": 41, "data.channels": 1, "augment.contrast": 0, "augment.fill": "zeros"},
    )
    split = FittedSplit(np.stack([needle(angle, (41, 41))[None] for angle in TRUE]), TRUE, np.arange(12))
    transforms = task.training_transforms(12, 3)
    images, targets, _ = task.batch(
        split, split.positions, transforms._replace(offset=0 * transforms.offset), torch.device("cpu")
    )
    axes = torch.tensor([axis_of(image[0].numpy()) for image in images])
    assert 0 < transforms.mirror.sum() < 12
    assert angle_between(axes, angles(targets, period), 180).max() < 1


@pytest.mark.parametrize("shape", [(45, 131), (101, 38), (24, 27)])
def test_an_oblong_image_keeps_its_angle(shape):
    spec = DataSpec(1, 32, (), (), (), scaling=eight_bit(1), isotropic=True)
    image = needle(40, shape, pointed=False)
    fitted, rotated = (to_unit(fit(ImageData("", x[None]), spec))[0].numpy() for x in (image, np.rot90(image)))
    assert axis_of(fitted) == pytest.approx(axis_of(image), abs=0.15)
    assert np.rot90(fitted) == pytest.approx(rotated, abs=1e-4)


@pytest.mark.parametrize("period", [180, 360])
@pytest.mark.parametrize("name", [f"{kind}{order}" for kind in "cd" for order in (1, 2, 3, 4, 5, 6, 8)])
@torch.no_grad()
def test_every_group_carries_headings_and_axes(name, period):
    """Each element moves the last features as it would move the image, and the answer as it would move the angle."""
    group = Group.parse(name)
    changes = {"model.group": name, "data.period": period, "model.width": 0.2}
    head = build_model("images", MEASURED | changes).double().eval().head
    x = torch.rand(3, head.pool.in_type.channels, 1, 1, dtype=torch.float64)
    for element in group.elements:
        expected = angles(head(x), period) * (-1) ** element.mirror + group.degrees(element)
        assert angle_between(angles(head(head.pool.in_type.mix(x, element)), period), expected, period).max() < 1e-6


def test_axes_are_learned_and_predicted_in_the_tables_convention(filtra, tmp_path):
    rng = np.random.default_rng(0)
    rows = [(needle(angle, (21, 30), rng, pointed=False), angle + 90) for angle in rng.uniform(-180, 0, 30)]
    flags = [*write_table(tmp_path, "image,angle", rows), *READING, "--period", 180, *sets(data__angle_zero="right")]
    result = filtra("train", "--data", "images", *flags, *TINY, "--epochs", 30, "--out", "run", "--json").json
    assert result["angle_error_deg"] < 6
    assert "angle_error_resampled_deg" not in result
    Image.fromarray(needle(130, (30, 21), rng, pointed=False)).save("new.png")
    (row,) = filtra("predict", "run", "new.png", "--json").json
    assert (row["angle_deg"], row["angle"]) == pytest.approx((130, 40), abs=10)
