"""Which label file a run uses when `--data` names another place."""

from pathlib import Path

import pytest

from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import override_settings, relocated

RUN = {"data.path": "set/images", "data.labels": "set/labels.csv", "data.labelled_area": None}


def labels_for(data, files, **flags):
    for name in ("set/labels.csv", f"{data}/a.png", *files):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    overrides = override_settings({"data": {"path": data, **flags}})
    labels = relocated(override_settings(RUN), overrides)["data.labels"]
    return Path(labels).relative_to(Path.cwd()).as_posix()


@pytest.mark.parametrize(
    ("data", "files", "expected"),
    [
        ("copy/images", ["copy/labels.csv"], "copy/labels.csv"),
        ("copy", ["copy/labels.csv"], "copy/labels.csv"),
        ("set/copy", ["set/copy/labels.csv"], "set/copy/labels.csv"),
        ("copy", [], "set/labels.csv"),
        ("set", ["set/notes.csv"], "set/labels.csv"),
        ("set/images", ["set/images/notes.csv"], "set/labels.csv"),
    ],
)
def test_a_copy_of_the_data_is_scored_against_its_own_table(data, files, expected):
    assert labels_for(data, files) == expected


def test_a_table_of_another_name_must_be_chosen():
    with pytest.raises(InputError, match=r"corrected\.csv.*--labels"):
        labels_for("copy", ["copy/corrected.csv"])
    assert labels_for("copy", [], labels="copy/corrected.csv") == "copy/corrected.csv"
