"""`filtra_cli.predict` says what the command says."""

import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
import torch
from conftest import TASKS
from helpers import FIXTURES, arrow
from PIL import Image

from filtra_cli import load_model, predict
from filtra_cli.errors import InputError
from filtra_cli.io.images import ReadOptions
from filtra_cli.io.images.memory import raster_of
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.per_pixel import PixelTask
from filtra_cli.tools.inference import predicting


def by_command(filtra, run, path, *flags):
    writes_masks = isinstance(task_of(load_model(run)), PixelTask)
    out_flags = ["--out", "out", "--probabilities"] if writes_masks else []
    (row,) = filtra("predict", run, path, *out_flags, *flags, "--json").json
    if writes_masks:
        read = tifffile.imread if row["mask"].endswith(".tif") else Image.open
        row |= {"mask": np.array(read(row["mask"])), "probabilities": tifffile.imread(row["probabilities"])}
        shutil.rmtree("out")
    return row


def assert_same(actual, expected, path):
    if "mask" in actual:
        assert actual["mask"].dtype == expected["mask"].dtype
        assert actual["mask"].shape == expected["mask"].shape
        actual = actual | {"probabilities": actual["probabilities"].squeeze()}
    np.testing.assert_equal(actual, expected | {"path": path})


@pytest.mark.parametrize("name", TASKS)
def test_a_file_and_its_array_get_the_commands_row(filtra, example, trained, name):
    run = trained(name)
    path = next(p for p in sorted(example(name).data.rglob("*.png")) if "masks" not in p.parts)
    expected = by_command(filtra, run, path)
    model = load_model(run)
    array = np.array(Image.open(path))
    options = {"probabilities": "mask" in expected}
    assert_same(predict(str(run), path, **options), expected, str(path))
    for layout in (array, np.moveaxis(np.atleast_3d(array), 2, 0), np.asfortranarray(array)):
        assert_same(predict(model, layout, **options), expected, None)
    assert not list(Path().iterdir())


@pytest.mark.filterwarnings("ignore:The array has")
@pytest.mark.parametrize("run", sorted(path.parent for path in FIXTURES.glob("*/best.pt")), ids=lambda run: run.name)
def test_stored_runs_read_an_array_as_they_read_its_file(filtra, run):
    shape = 20, 23, load_model(run).spec.channels
    array = np.random.default_rng(0).integers(0, 256, shape, np.uint8).squeeze()
    tifffile.imwrite("a.tif", array, **({} if shape[2] in (1, 3) else {"planarconfig": "contig"}))
    expected = by_command(filtra, run, "a.tif")
    assert_same(predict(run, array, probabilities="mask" in expected), expected, None)


@pytest.mark.filterwarnings("ignore:The array has")
def test_depth_alpha_and_bands_are_taken_as_in_a_file(filtra, class_run):
    rng = np.random.default_rng(0)
    image = arrow(1, rng)
    clear = np.dstack([image, rng.integers(200, 256, (16, 16), np.uint8)])
    Image.fromarray(clear).save("clear.png")
    assert_same(predict(class_run, clear), by_command(filtra, class_run, "clear.png"), None)
    deep = image * np.uint16(257)
    tifffile.imwrite("deep.tif", deep)
    with pytest.warns(UserWarning, match="another bit depth"):
        assert_same(predict(class_run, deep), by_command(filtra, class_run, "deep.tif"), None)
    many = np.moveaxis(np.dstack([image, image[..., :2] // 2]), 2, 0)
    assert predict(class_run, many, bands=(1, 2, 3)) == predict(class_run, image)
    assert predict(class_run, np.stack([image // 2, image]), axes="ZYXC", plane=2) == predict(class_run, image)


def test_a_stack_and_missing_pixels(filtra, example, trained):
    run = trained("objects")
    paths = sorted(example("objects").data.glob("images/*"))[:3]
    stack = np.stack([np.array(Image.open(path)) for path in paths])
    tifffile.imwrite("stack.tif", stack, imagej=True, metadata={"axes": "TYX"})
    actual = predict(run, stack, axes="TYX", probabilities=True)
    assert_same(actual, by_command(filtra, run, "stack.tif"), None)
    assert actual["count"] > 6
    assert np.array_equal(predict(run, stack, plane=2)["mask"], actual["mask"][1])
    half = predict(run, np.ma.masked_array(stack[0], np.indices((48, 48))[0] < 24))
    assert half["no_data"] == 0
    assert not half["mask"][:24].any()
    assert half["mask"].any()


@pytest.mark.parametrize(
    ("shape", "choice", "channels", "axes"),
    [
        ((9, 9, 13), ReadOptions(), 13, "YXC"),
        ((13, 13, 40), ReadOptions(), 13, "CYX"),
        ((20, 8, 8), ReadOptions(plane="max"), 1, "PYX"),
    ],
)
def test_the_networks_channels_tell_the_axes(shape, choice, channels, axes):
    assert raster_of(np.zeros(shape), None, choice, channels).axes == axes


def test_what_is_unclear_is_refused_with_the_shapes_that_fit(class_run, trained, images):
    model = load_model(class_run)
    for shape in (3, 16, 3), (16, 16, 5), (2, 16, 16, 3), (16,):
        with pytest.raises(InputError, match=r"\(height, width, 3\) or \(3, height, width\)"):
            predict(model, np.zeros(shape, np.uint8))
    with pytest.raises(InputError, match="could be CYX or ZYX"):
        predict(trained("objects"), np.zeros((3, 16, 16), np.uint8))
    for image, options, words in [
        (np.zeros((2, 16, 16, 3), np.uint8), {"axes": "ZYXC"}, "stack of 2"),
        (np.zeros((16, 16, 3)), {"axes": "HWC"}, "letters YXCZT"),
        (np.zeros((0, 16, 3)), {}, "no pixels"),
        (torch.zeros(3, 16, 16), {}, "not Tensor"),
        (images, {}, "many images"),
        ("nowhere.png", {}, "no file"),
    ]:
        with pytest.raises(InputError, match=words):
            predict(model, image, **options)


def test_a_loaded_model_is_prepared_once_and_again_when_it_changes(class_run, monkeypatch):
    model = load_model(class_run).train()
    image = arrow(1, np.random.default_rng(0))
    freeze = Mock(wraps=predicting.freeze)
    monkeypatch.setattr(predicting, "freeze", freeze)
    first = predict(model, image)
    assert predict(model, image) == first
    assert freeze.call_count == 1
    assert model.training
    with torch.no_grad():
        model.head.output.bias[0] += 100
    assert first["label"] != model.spec.classes[0]
    assert predict(model, image)["label"] == model.spec.classes[0]
