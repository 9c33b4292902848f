"""Channels that rotate with the image. The laws are written out here, with no help from the package."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, TINY, randomise, relative_error, save, sets

import filtra_cli
from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.data.batches import crops, distort
from filtra_cli.data.cache.scenes import RotatedScene, Scenes
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.images import ImageData
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.symmetry.probes import rough_images
from filtra_cli.tasks.shared.angles import has_direction

KINDS = ("vector", "scalar", "pseudoscalar", "axis")
ORIGIN = np.array([0.5, 0.5, 0, 0.5, 0.5, 0.5], np.float32)[:, None, None]
INPUTS = sets(data__inputs=",".join(KINDS), data__y_axis="down")


def quarter_turn(image, y_axis):
    """Counter-clockwise on the screen, of an image of `KINDS` whose values are about zero."""
    u, v, pressure, vorticity, q, stokes_u = np.rot90(image, 1, (1, 2))
    vector = [-v, u] if y_axis == "up" else [v, -u]
    return np.stack([*vector, pressure, vorticity, -q, -stokes_u])


def flip(image):
    u, v, pressure, vorticity, q, stokes_u = image[:, :, ::-1]
    return np.stack([-u, v, pressure, -vorticity, q, -stokes_u])


def plane_wave(degrees, y_axis, side=33):
    """`KINDS` of a wave that travels at that angle from the right. Its vector and its axis lie along that line."""
    radians = np.radians(degrees)
    down, right = np.indices((side, side)) - (side - 1) / 2
    wave = 0.2 + 0.1 * np.sin(0.3 * (right * np.cos(radians) - down * np.sin(radians)))
    theta = radians if y_axis == "up" else -radians
    factors = [np.cos(theta), np.sin(theta), 1, 1, np.cos(2 * theta), np.sin(2 * theta)]
    return np.stack([factor * wave for factor in factors]).astype(np.float32)


def one_transform(degrees, mirror=False, **others):
    return Transforms(np.radians([degrees]), np.array([mirror]), np.ones(1), np.zeros((1, 2)))._replace(**others)


@pytest.mark.parametrize("y_axis", ["up", "down"])
@pytest.mark.parametrize(
    "settings",
    [
        {"model.group": "d4"},
        {"model.group": "d8", "model.standardise": "both", "model.mask": True},
        {"model.group": "c4", "model.standardise": "image", "model.basis": "paper"},
    ],
)
def test_a_classifier_is_invariant_and_the_checker_agrees(settings, y_axis):
    small = {"model.channels": [16, 16], "model.pool_after": [1], "data.inputs": KINDS, "data.y_axis": y_axis}
    network = randomise(filtra_cli.build_model("images", small | settings)).eval()
    image = rough_images(1, 6, (9, 12))[0].float().numpy() - ORIGIN

    def logits(values):
        return network(torch.from_numpy(values + ORIGIN)[None])

    assert relative_error(logits(quarter_turn(image, y_axis)), logits(image)) < 1e-5
    assert relative_error(logits(np.rot90(image, 1, (1, 2))), logits(image)) > 1e-3
    if settings["model.group"].startswith("d"):
        assert relative_error(logits(flip(image)), logits(image)) < 1e-5
    assert filtra_cli.check_equivariance(network, size=(9, 12)).passed


@pytest.mark.parametrize("y_axis", ["up", "down"])
def test_an_axis_rotates_the_right_way_between_the_quarter_turns(y_axis):
    """At quarter turns an axis is only negated, whichever way it is taken to rotate."""
    settings = {"model.group": "d8", "model.channels": [16], "model.pool_after": [], "data.y_axis": y_axis}
    preprocess = filtra_cli.build_model("images", settings | {"data.inputs": KINDS}).preprocess
    centres = [plane_wave(degrees, y_axis, side=1) + ORIGIN for degrees in (10, 55)]
    before, after = (preprocess(torch.from_numpy(centre)[None]) for centre in centres)
    assert relative_error(preprocess.out_type.mix(before, filtra_cli.nn.Element(0, 1)), after) < 1e-5


@pytest.mark.parametrize("y_axis", ["up", "down"])
@pytest.mark.parametrize("mode", ["bicubic", "sharp"])
def test_augmentation_flips_and_rotates_the_values(y_axis, mode):
    image = torch.from_numpy(plane_wave(20, y_axis) + ORIGIN)[None]
    transform = one_transform(40, mirror=True, mode=mode)
    actual = augment.transformed(image, transform, "zeros", InputFields(KINDS, 6, y_axis))[0].numpy() - ORIGIN
    expected = plane_wave(180 - 20 + 40, y_axis)
    expected[3] *= -1
    assert np.abs(actual - expected)[:, 10:-10, 10:-10].max() < 5e-3
    assert np.abs(actual[:, 0, 0]).max() < 1e-6


def test_contrast_and_colour_jitter_never_shift_or_rotate_a_vector():
    inputs = InputFields(KINDS, 6)
    image = torch.from_numpy(plane_wave(20, "up") + ORIGIN)[None]
    stretched = augment.transformed(image, one_transform(0, gain=np.array([1.3])), "zeros", inputs)
    assert np.allclose(stretched[0, :2] - 0.5, 1.3 * (image[0, :2] - 0.5), atol=1e-6)

    distorted = distort.distorted(image, distort.draws(1, 6, np.random.RandomState(0)), inputs)
    u, v = distorted[0, :2] - 0.5
    assert np.allclose(v / u, np.tan(np.radians(20)), atol=1e-4)
    assert not np.allclose(distorted[0, 2], image[0, 2], atol=1e-2)


def test_a_uniform_wind_has_a_direction_and_a_centred_vortex_has_none():
    inputs = InputFields(("vector",), 2)
    down, right = np.indices((5, 5)) - 2.0
    assert has_direction(np.ones((2, 5, 5)), inputs=inputs)
    assert not has_direction(np.stack([down, right]), inputs=inputs)


def random_fields(rng, shape):
    """Of `KINDS`, with a mean wind, and with channels of very different ranges."""
    image = rng.normal(size=(6, *shape)) * np.array([3, 1, 10, 0.01, 1, 2])[:, None, None]
    return (image + np.array([5, -1, 1000, 0.01, 0.5, 0])[:, None, None]).astype(np.float32)


@pytest.fixture
def segmenter(filtra):
    rng = np.random.default_rng(0)
    for number in range(10):
        image = random_fields(rng, (16, 19))
        save(f"data/images/{number}.npy", image)
        save(f"data/masks/{number}.png", (np.hypot(image[0], image[1]) > 5).astype(np.uint8))
    filtra("train", "--data", "data", *SMALL, *INPUTS, "--max-steps", 3, "--out", "run")
    return filtra_cli.load_model("run")


def test_masks_follow_a_rotated_file_and_the_export_agrees(filtra, segmenter):
    def probabilities(values):
        return filtra_cli.predict(segmenter, values, axes="CYX", probabilities=True)["probabilities"]

    image = random_fields(np.random.default_rng(1), (15, 20))
    image[:2, 4, 4] = (100, 30)  # far out of range
    expected = probabilities(image)
    assert expected.std((1, 2)).min() > 1e-3
    assert np.allclose(probabilities(quarter_turn(image, "down")), np.rot90(expected, 1, (1, 2)), atol=1e-5)
    assert np.allclose(probabilities(flip(image)), expected[:, :, ::-1], atol=1e-5)
    filtra("check-equivariance", "run")
    filtra("export", "run", "--format", "safetensors", "--out", "model.safetensors")  # it compares the outputs


def test_scaling_and_crops_keep_a_vectors_direction(segmenter):
    image = plane_wave(20, "down")
    image[2] += 1000
    image[:2, 0, 0] *= 1000
    scaled = Scaled(ImageData("", image), segmenter.spec)
    u, v = scaled.window()[:2] - 0.5
    assert np.allclose(np.degrees(np.arctan2(-v, u)), 20, atol=0.01)
    assert np.hypot(u, v).max() == pytest.approx(0.5)

    scenes = Scenes(segmenter.spec)
    scenes.append(scaled, np.zeros(image.shape[1:], np.uint8))
    transform = one_transform(40, offset=np.array([[0.5, 0.5, np.nan, np.nan]]))
    (crop,), _ = crops.cut([scenes[0]], transform, 48, "zeros", torch.device("cpu"), segmenter.inputs)
    assert np.allclose(crop[:2, 0, 0], 0.5)
    for rotated in (crop.numpy(), RotatedScene(scenes[0], 40, segmenter.inputs).window()):
        u, v = rotated[:2, 20, 20] - 0.5
        assert np.degrees(np.arctan2(-v, u)) == pytest.approx(60, abs=0.01)


def test_vortices_are_told_by_their_sense(filtra):
    rng = np.random.default_rng(0)
    senses = np.arange(60) % 2
    images = []
    for sense in senses:
        down, right = np.indices((12, 12)) - rng.uniform(4, 7, (2, 1, 1))
        vortex = np.stack([down, right]) * np.exp(-(down**2 + right**2) / 8) * (2 * sense - 1)
        images.append(vortex + rng.normal(0, 0.1, vortex.shape))
    np.savez("vortices.npz", x=np.array(images, np.float32), y=senses)
    flags = [*TINY, *sets(data__inputs="vector", model__group="c4"), "--max-steps", 40]
    assert filtra("train", "--data", "vortices.npz", *flags, "--out", "run", "--json").json["accuracy"] == 100


def test_the_direction_of_a_wind_rotates_with_it(filtra):
    rng = np.random.default_rng(0)
    northward = rng.normal(0, 0.2, (30, 2, 12, 12)) + np.array([0, 1])[:, None, None]
    np.savez("winds.npz", x=northward.astype(np.float32))
    flags = [*TINY, *sets(data__inputs="vector"), "--task", "direction", "--max-steps", 40]
    filtra("train", "--data", "winds.npz", *flags, "--out", "run")
    westward = np.zeros((2, 12, 12), np.float32)
    westward[0] = -1
    assert filtra_cli.predict("run", westward, axes="CYX")["angle_deg"] == pytest.approx(90, abs=0.1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (sets(data__inputs="vector"), "describes 2 channel(s), but the images have 3"),
        (sets(data__inputs="vector,scalar"), "unsigned integers"),
        (sets(data__inputs="vector,scalar", model__pretrained="resnet18"), "only scalar channels"),
    ],
)
def test_inputs_that_cannot_be_right_are_refused(filtra, images, flags, message):
    error = filtra("train", "--data", images, *flags, "--max-steps", 1, "--out", "run", status=2).err
    assert message in " ".join(error.split())
    assert not Path("run").exists()
