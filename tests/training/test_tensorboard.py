"""What TensorBoard reads from a run."""

import json

import pytest
from helpers import TINY, sets
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data


def events_of(run):
    return EventAccumulator(str(run / "tensorboard")).Reload()


def test_the_settings_and_the_final_scores_are_logged(class_run, images):
    events = events_of(class_run)
    start = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG])
    assert start.hparams["model.group"].string_value == "d4"
    assert start.hparams["train.batch_size"].number_value == 8
    assert start.hparams["data.path"].string_value == images.name
    result = json.loads((class_run / "result.json").read_text())
    assert events.Scalars("result/accuracy")[-1].value == pytest.approx(result["accuracy"])
    assert events.Scalars("speed/steps_per_second")[0].value > 0
    answers = events.Tensors("predictions/answers/text_summary")[0].tensor_proto.string_val[0].decode()
    assert answers.count('"label"') == 4


def test_a_mask_is_drawn_below_its_image(segment_run):
    (drawing,) = events_of(segment_run).Images("predictions/images")
    assert drawing.height == 2 * 16


def test_the_error_of_equivariance_tells_a_plain_network_from_ours(filtra, images, direction_run, tmp_path):
    filtra("train", "--data", images, *TINY, *sets(model__conv="vanilla"), "--max-steps", 5, "--out", "plain")
    for tag in ("equivariance/quarter_turn", "equivariance/flip"):
        assert events_of(direction_run).Scalars(tag)[-1].value < 1e-4
        assert events_of(tmp_path / "plain").Scalars(tag)[-1].value > 1e-3
