"""A number for each image."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, sets, write_pairs

from filtra_cli import load_model

SIDES = np.arange(60) % 6 + 2
IMAGES = np.random.default_rng(0).integers(0, 60, (60, 12, 12), np.uint8)
for image, side in zip(IMAGES, SIDES, strict=True):
    image[2 : 2 + side, 2 : 2 + side] += 150


@pytest.mark.parametrize(("scale", "offset", "precision"), [(1e-6, 0, "float32"), (3, -5000, "mixed")])
def test_numbers_are_learned_in_their_own_units(filtra, scale, offset, precision):
    values = SIDES**2 * scale + offset
    np.savez("data.npz", x=IMAGES, y=values)
    flags = [*TINY, *sets(train__precision=precision), "--epochs", 30, "--out", "run", "--json"]
    trained = filtra("train", "--data", "data.npz", "--task", "regress", *flags).json
    assert trained["r2"] > 0.9
    assert trained["mae"] < 4 * scale
    result = filtra("eval", "run", "--json").json
    assert (result["mae"], result["r2"], result["plots"]) == (trained["mae"], trained["r2"], ["run/predicted.png"])
    predicted = np.array([item["value"] for item in filtra("predict", "run", "data.npz", "--json").json])
    x = torch.from_numpy(IMAGES)[:, None] / 255
    assert np.abs(predicted - values).mean() < 4 * scale
    torch.testing.assert_close(load_model("run")(x.rot90(1, (2, 3))), torch.tensor(predicted).float()[:, None])


def test_numbers_from_a_table_beside_images_and_masks(filtra, tmp_path):
    write_pairs(tmp_path)
    Path("sizes.csv").write_text("\n".join(["image;size", *(f"{n}.png;{n},5" for n in range(20))]))
    flags = ["--labels", "sizes.csv", "--task", "regress"]
    facts = filtra("inspect", ".", *flags, "--out", "sheet.pdf", "--json").json
    assert (facts["samples"], facts["target"]) == (20, [0.5, 19.5])
    assert "R²" in filtra("train", "--data", ".", *flags, *TINY, "--max-steps", 2, "--out", "run").out


def test_labels_that_cannot_be_regressed(filtra, images):
    assert "--labels" in filtra("train", "--data", images, "--task", "regress", status=2).err
    for labels, words in ((SIDES * 0, "same number"), (SIDES * np.nan, "NaN"), (SIDES.astype(str), "text")):
        np.savez("data.npz", x=IMAGES, y=labels)
        assert words in filtra("train", "--data", "data.npz", "--task", "regress", status=2).err
