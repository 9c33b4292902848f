"""We replace only what we wrote, and only if it is unchanged."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from filtra_cli import files
from filtra_cli.errors import InputError
from filtra_cli.io.listing import find_images

TABLE = Path("out/objects.csv")


def write(text, path=TABLE, overwrite=False):
    with files.writing_output(path, overwrite) as staged:
        staged.write_text(text)


def test_our_own_unchanged_file_is_replaced_also_in_a_copy_of_its_folder():
    write("first")
    write("second")
    assert TABLE.read_text() == "second"
    shutil.copytree("out", "copy")
    write("third", Path("copy/objects.csv"))
    assert sorted(os.listdir("copy")) == [files.RECORDS_FOLDER, "objects.csv"]


@pytest.mark.parametrize(("once_ours", "words"), [(True, "changed since"), (False, "no record")])
def test_the_users_file_is_kept_unless_they_allow_it(once_ours, words):
    TABLE.parent.mkdir()
    if once_ours:
        write("ours")
    TABLE.write_text("mine")
    with pytest.raises(InputError, match=f"{words}.*--overwrite"):
        write("new")
    assert TABLE.read_text() == "mine"
    write("new", overwrite=True)
    assert TABLE.read_text() == "new"
    TABLE.write_text("mine")
    with pytest.raises(InputError, match="changed since"):
        files.require_replaceable(TABLE)


def test_an_edit_made_while_we_work_is_kept():
    write("first")
    with pytest.raises(InputError, match="changed since"), files.writing_output(TABLE) as staged:
        staged.write_text("second")
        TABLE.write_text("corrected")
    assert TABLE.read_text() == "corrected"


def test_a_file_and_its_sidecar_are_replaced_together_or_not_at_all():
    def write_mask(text):
        with files.writing_output(Path("mask.png")) as staged:
            files.write_text(staged, text)
            files.write_text(staged.with_suffix(".pgw"), text)

    write_mask("first")
    write_mask("second")
    assert Path("mask.pgw").read_text() == "second"
    Path("mask.pgw").write_text("moved")
    with pytest.raises(InputError, match=r"mask\.pgw"):
        write_mask("third")
    assert Path("mask.png").read_text() == "second"


def test_writes_that_die_before_the_rename_leave_the_old_file_ours(monkeypatch):
    write("first")
    replace = Path.replace

    def die_at_the_output(staged, target):
        if target == TABLE:
            raise KeyboardInterrupt
        replace(staged, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", die_at_the_output)
        for text in ("second", "third"):
            with pytest.raises(KeyboardInterrupt):
                write(text)
    assert TABLE.read_text() == "first"
    write("fourth")
    assert TABLE.read_text() == "fourth"


def test_a_folder_is_never_replaced_and_a_link_is_the_users():
    TABLE.mkdir(parents=True)
    with pytest.raises(InputError, match="is a folder"):
        write("new", overwrite=True)
    Path("link").symlink_to("absent")
    with pytest.raises(InputError, match="no record"):
        write("new", Path("link"))


def test_the_records_are_not_reported_among_images():
    write("", Path("out/mask.png"))
    skipped = {}
    assert list(find_images(Path("out"), skipped)) == [Path("out/mask.png")]
    assert not skipped


# The package is entered without its __init__, whose imports would take most of the time.
APPEND_ROWS = """
import sys, types
from pathlib import Path

sys.modules["filtra_cli"] = package = types.ModuleType("filtra_cli")
package.__path__ = [sys.argv[1]]
from filtra_cli import files

table = Path("out/objects.csv")
print("ready", flush=True)
sys.stdin.read()
for number in range(10):
    with files.locked_outputs(table.parent), files.writing_output(table) as staged:
        staged.write_text(table.read_text() + f"{sys.argv[2]}{number} ")
    with files.writing_output(Path("out/mask.png")) as staged:
        staged.write_text(f"{sys.argv[2]}{number}")
"""


def test_two_processes_share_a_folder_and_lose_no_row():
    write("")
    command = [sys.executable, "-c", APPEND_ROWS, str(Path(files.__file__).parent)]
    processes = [subprocess.Popen([*command, name], stdin=subprocess.PIPE, stdout=subprocess.PIPE) for name in "ab"]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    for process in processes:
        with process:
            assert process.wait(timeout=120) == 0
    assert sorted(TABLE.read_text().split()) == [f"{name}{number}" for name in "ab" for number in range(10)]
