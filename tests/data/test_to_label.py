from pathlib import Path

import pytest

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.tables import to_label


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("label", ["+ve", "-ve", "=1", "@home", "'quoted", "-1", "a"])
def test_a_label_comes_back_as_it_was_written(label, known):
    to_label.write(Path(to_label.NAME), [("-0.png", label, "", "")])
    classes = ["other", label] if known else ["other"]
    assert to_label.read(DataConfig(more_labels=to_label.NAME), ["-0.png"], classes, []) == {"-0.png": label}
