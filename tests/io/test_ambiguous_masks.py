"""Masks with two readings stop training, until a setting says which is meant."""

import numpy as np
import pytest
import tifffile
from helpers import dataset
from mask_examples import expected, instances, load, png, truth, write
from scipy import ndimage

from filtra_cli.errors import InputError


def two_squares(number):
    """A square of 1 and a smaller one of 2, which touch neither each other nor the border."""
    mask = np.zeros((24, 32), np.uint8)
    mask[2 + number :][:8, 2:10] = 1
    mask[12:18, 14 + number :][:, :6] = 2
    return mask


def test_classes_that_are_numbered_from_a_background_of_1(filtra):
    write(lambda path, n: png(path, two_squares(n) + 1))
    data, classes = load()
    assert data.spec.classes == ("background", "2", "3")
    assert np.array_equal(classes, expected(two_squares))
    assert filtra("inspect", "data", "--task", "objects", "--json").json["objects"] == 16


def test_numbered_objects_with_no_sign_of_a_background_stop():
    write(lambda path, n: png(path, np.kron(np.arange(1, 49).reshape(6, 8), np.ones((4, 4))).astype(np.uint8)))
    with pytest.raises(InputError, match=r"data\.background"):
        dataset("objects", {"data.path": "data"})


@pytest.mark.parametrize("task", ["segment", "objects"])
def test_a_255_that_may_be_a_class_stops(task):
    write(lambda path, n: png(path, np.array([0, 1, 255], np.uint8)[two_squares(n)]))
    with pytest.raises(InputError, match="--ignore none"):
        dataset(task, {"data.path": "data"})
    assert np.array_equal(load(ignore="none")[1], expected(two_squares))
    assert np.array_equal(load(ignore="255")[1] == 255, expected(two_squares) == 2)


def test_an_outline_of_255_is_ignored():
    def outlined(number):
        square = two_squares(number) == 1
        return np.where(square, 1, 255 * ndimage.binary_dilation(square)).astype(np.uint8)

    write(lambda path, n: png(path, outlined(n)))
    assert np.array_equal(load()[1], expected(outlined))


def test_values_that_may_be_organs_or_objects_stop(filtra):
    def organs(number):
        mask = np.zeros((24, 32), np.uint8)
        for value in range(1, 9):
            mask[number:][: 2 * value, 3 * value :][:, :2] = value
        return mask

    write(lambda path, n: png(path, organs(n)))
    with pytest.raises(InputError, match=r"data\.masks=classes"):
        load()
    assert "data.masks=classes" in filtra("inspect", "data", "--task", "segment", "--json").json["refusal"]
    assert np.array_equal(load(masks="classes")[1], expected(organs))


def test_the_same_few_numbers_on_things_of_one_size_stop():
    write(lambda path, n: png(path, np.roll(instances(2), n, 0)))
    with pytest.raises(InputError, match=r"data\.masks=instances"):
        load()
    assert load(masks="instances")[0].spec.classes == ("background", "foreground")


def cell_and_nucleus(number):
    layers = np.zeros((2, 24, 32), np.uint8)
    layers[0, 4:16, 4 + number :][:, :12] = 255
    layers[1, 8:12, 8 + number :][:, :4] = 255
    return layers


def as_values(path, number):
    png(path, (cell_and_nucleus(number) > 0).sum(0, np.uint8))


def as_channels(path, number):
    tifffile.imwrite(path, cell_and_nucleus(number), imagej=True, metadata={"axes": "CYX"})


def as_files(path, number):
    for name, layer in zip(("cell", "nucleus"), cell_and_nucleus(number), strict=True):
        png(path.with_stem(f"{number}_{name}"), layer)


@pytest.mark.parametrize(
    ("save", "folder"), [(as_values, ""), (as_channels, ""), (as_files, ""), (as_files, "sample{0}/")]
)
def test_objects_inside_others_stop(save, folder):
    write(save, folder + "images/{0}.png", folder + "masks/{0}.png")
    with pytest.raises(InputError, match="lies inside"):
        dataset("objects", {"data.path": "data"})


def test_a_class_that_a_later_channel_would_hide_stops():
    def nucleus_first(path, number):
        tifffile.imwrite(path, cell_and_nucleus(number)[::-1], imagej=True, metadata={"axes": "CYX"})

    write(as_channels, mask="masks/{}.tif")
    assert len(load()[0].spec.classes) == 3
    write(nucleus_first, mask="masks/{}.tif")
    with pytest.raises(InputError, match="inner class last"):
        load()


def test_the_outer_objects_can_be_chosen_whole():
    write(as_files)
    assert np.array_equal(load(mask_names="cell")[1], expected(cell_and_nucleus)[:, 0] > 0)


def test_mostly_blank_masks_stop_until_they_are_called_empty_or_unlabelled(filtra):
    write(lambda path, n: png(path, truth(n) * (n < 6)), count=24)
    assert "18 of 24 images have a blank mask" in filtra("train", "--data", "data", status=2).err
    for meaning, count in (("empty", 24), ("unlabelled", 6)):
        facts = filtra("inspect", "data", "--set", f"data.blank_labels={meaning}", "--json").json
        assert (facts["samples"], facts["refusal"]) == (count, None)


def test_a_word_is_no_mask_value_to_ignore():
    write(lambda path, n: png(path, truth(n)))
    with pytest.raises(InputError, match=r"'pool'.* is no mask value"):
        load(ignore="pool")
