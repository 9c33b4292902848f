"""Intervals count independent images, and there is none from too few."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import task_for

from filtra_cli import build_model
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.classify.metrics import PROBABILITY_UNITS
from filtra_cli.tasks.intervals import bootstrap, wilson
from filtra_cli.tasks.scoring import final_score


def mean(records):
    return {"mean": float(records.mean())}


def test_copies_within_groups_do_not_narrow_a_bootstrap_interval():
    values = np.random.default_rng(0).normal(size=12)
    groups = np.tile(np.arange(12), 10)
    low, high = bootstrap(mean, values)["mean"]
    assert bootstrap(mean, values[groups], groups)["mean"] == pytest.approx((low, high))
    assert np.ptp(bootstrap(mean, values[groups])["mean"]) < (high - low) / 2


def test_the_interval_of_an_accuracy_counts_patients():
    patients = np.arange(20) // 10
    probabilities = np.full(20, PROBABILITY_UNITS)
    records = np.column_stack([patients, patients, probabilities])  # each patient has one class, and all are right
    task = task_for("images")
    assert task.intervals(records)["accuracy"] == wilson(100, 20)
    intervals = task.intervals(records, patients)
    assert intervals["accuracy"] == wilson(100, 2)
    assert intervals["balanced_accuracy"] == pytest.approx(wilson(100, 2))
    assert list(intervals["recall"].values()) == [wilson(100, 1)] * 2


@pytest.mark.parametrize(
    ("groups", "reason"),
    [([0, 1], "there are only 2"), ([0, 1, 2, 3, 4] * 2, "these 10 form only 5 group"), ([0, 1, 2, 3, 4, 5] * 2, None)],
)
def test_too_few_images_or_groups_give_the_reason_in_place_of_an_interval(groups, reason):
    network = build_model("segment", {"model.channels": [8, 8], "data.channels": 1}).eval()
    images = np.random.default_rng(0).integers(0, 256, (len(groups), 1, 8, 8), np.uint8)
    split = replace(task_of(network).dummy_split(images), groups=np.array(groups))
    score = final_score(network, split)
    if reason:
        assert score.intervals == {}
        assert reason in score.metrics["no_interval_reason"]
    else:
        low, high = score.intervals["dice"]
        assert low < score.metrics["dice"] < high
        assert score.metrics["groups"] == 6
        assert "no_interval_reason" not in score.metrics
