import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.nn import FieldType
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects.arrows import inward
from filtra_cli.tasks.objects.channels import Channels
from filtra_cli.tasks.objects.decoding import decode
from filtra_cli.tasks.objects.matching import match
from filtra_cli.tasks.objects.metrics import image_record, object_metrics
from filtra_cli.tasks.shared.angles import unit_vectors

FIELD_TYPE = FieldType.trivial("d4") + FieldType.vector("d4")


def ideal_fields(ids, step=1):
    logits = np.where(ids > 0, 9, -9)
    arrows = np.moveaxis(np.nan_to_num(unit_vectors(inward(ids, step))), 2, 0)
    smooth_arrows = ndimage.gaussian_filter(arrows, (0, step / 2, step / 2))
    return np.concatenate([logits[None], smooth_arrows]).astype(np.float32)


def same_objects(first, second):
    pairs = match(first, second)
    return pairs.counts == (len(pairs.iou),) * 2 and (pairs.iou == 1).all()


@given(st.integers(1, 24), st.integers(1, 24), st.integers(0, 999), st.sampled_from([1, 2]), st.booleans())
def test_decoding_holds_all_eight_rotations_and_flips(height, width, seed, shrink, ties):
    fields = 4 * ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(3, height, width)), (0, 1, 1))
    fields = torch.from_numpy(np.rint(fields) if ties else fields).float()[None]
    rules = ObjectRules(shrink, least_area=2, least_probability=0.6)
    upright = decode(fields[0].numpy(), rules)
    for element in FIELD_TYPE.group.elements:
        expected = np.rot90(upright[:, ::-1] if element.mirror else upright, element.turn)
        assert same_objects(expected, decode(FIELD_TYPE.transform(fields, element)[0].round(decimals=6).numpy(), rules))


@pytest.mark.parametrize(("side", "step"), [(8, 1), (30, 2), (200, 8)])
def test_touching_objects_come_apart_at_any_size(side, step):
    y, x = (np.indices((2 * side, 3 * side)) + 0.5) / side
    distances = np.stack([np.hypot(y - 1, x - middle) for middle in (0.6, 1.45, 2.3)])
    ids = np.where(distances.min(0) < 0.5, distances.argmin(0) + 1, 0)
    assert ndimage.label(ids)[1] == 1
    pairs = match(ids, decode(ideal_fields(ids, step), ObjectRules(step, least_area=side**2 // 4)))
    assert pairs.counts == (3, 3)
    assert pairs.iou.min() > 0.93


def test_long_bent_objects_that_lie_side_by_side_stay_whole():
    y, x = np.indices((120, 240))
    ids = ((y - 25 * np.sin(x / 18) - 40) // (11 + 2 * np.sin(x / 7))).astype(int)
    ids[(ids < 1) | (ids > 3) | (x < 10) | (x > 225)] = 0
    pairs = match(ids, decode(ideal_fields(ids), ObjectRules(least_area=20)))
    assert pairs.counts == (3, 3)
    assert pairs.iou.min() > 0.95


def test_an_object_may_fill_the_image_or_be_absent():
    for ids in (np.ones((5, 7), int), np.zeros((5, 7), int)):
        assert np.array_equal(decode(ideal_fields(ids), ObjectRules()) > 0, ids > 0)


def test_each_kind_of_mistake_is_counted():
    truth = np.array([[1, 1, 1, 0, 2, 2, 3, 3, 0, 4, 4, 4, 4, 0, 5, 0, 0, -1, -1, -1]])
    predicted = np.array([[1, 1, 0, 0, 2, 2, 2, 2, 0, 3, 3, 4, 4, 0, 0, 0, 5, 0, 6, 6]])
    channels = Channels(has_heading=True, period=360, classes=["object"])
    tables = np.full((6, 2), [350.0, 0]), np.full((7, 2), [10.0, 0])
    metrics = object_metrics(image_record(match(truth, predicted), *tables, 360)[None], channels)
    assert [metrics[kind] for kind in ("matched", "missed", "false", "merged", "split")] == [1] * 5
    assert (metrics["f1"], metrics["count_mae"], metrics["angle_error_deg"]) == (20, 0, 20)
    assert (metrics["f1_by_iou"]["0.65"], metrics["f1_by_iou"]["0.7"]) == (20, 0)
    nothing = image_record(match(0 * truth, predicted), *tables, 360)[None]
    assert object_metrics(nothing, channels)["f1"] is None


def test_decoding_and_measuring_import_no_torch():
    code = "import sys, filtra_cli.tasks.objects.decoding; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_measures():
    ids = np.zeros((60, 70), int)
    ids[2:4, 10:16] = 1
    ids[np.hypot(*(np.indices(ids.shape) - 39.5)) < 20] = 2
    assert measuring.centres(ids, 2).T[1:].tolist() == [[13, 3], [40, 40]]
    assert measuring.widths(ids, 2)[2] == pytest.approx(40, rel=0.03)
    assert measuring.touches_edge(ids, 2).tolist() == [False, False, True]
