import codecs
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from helpers import FIXTURES, ROOT

from filtra_cli.config.annotations import Trait
from filtra_cli.config.layers import preset_names
from filtra_cli.config.schema import Config
from filtra_cli.config.settings import SETTINGS, keys_with
from filtra_cli.config.values import parse_settings, settings_of, to_yaml
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve

TEXT = "extends: quickstart  # café\nmodel:\n  group: D8\n  batch_norm: off\ntrain:\n  lr: 1e-3\n  average: off\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", " \t\n").encode(),
    ],
)
def test_a_config_however_it_was_saved(data):
    Path("c.yaml").write_bytes(data)
    config = resolve(None, Path("c.yaml"))
    assert (config.model.group, config.model.batch_norm, config.train.lr) == ("d8", False, 0.001)
    assert (config.data.name, config.train.average) == ("fmnist-sample", 0)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32", "cp1252"])
def test_another_encoding_is_refused_and_not_guessed(encoding):
    Path("c.yaml").write_bytes(TEXT.encode(encoding))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        resolve(None, Path("c.yaml"))


@pytest.mark.parametrize(
    ("key", "spelling", "value"),
    [
        ("train.max_steps", "1e3", 1000),
        ("train.epochs", "Auto", None),
        ("train.optimizer", " SGD", "sgd"),
        ("train.warmup", False, 0.0),
        ("train.compile", "on", True),
        ("model.pool_after", "1, 3", (1, 3)),
        ("model.pool_after", None, ()),
        ("model.pretrained", "off", None),
        ("data.target", "none", "none"),
        ("data.plane", 3, "3"),
        ("data.path", Path("not-utf-8-\udcff"), "not-utf-8-\udcff"),
    ],
)
def test_a_value_is_read_by_the_type_of_its_key(key, spelling, value):
    parsed = parse_settings({key: spelling})[key]
    assert parsed == value
    assert type(parsed) is type(value)


def test_every_default_passes_its_own_check():
    defaults = settings_of(Config())
    assert parse_settings(defaults) == defaults


def test_a_field_says_whether_it_is_a_path_and_whether_it_may_change_on_resume():
    assert {"data.path", "data.labels", "model.weights", "train.init"} <= set(keys_with(Trait.PATH))
    assert "data.target" not in keys_with(Trait.PATH)
    assert {"data.labels", "train.lr", "train.compile"} <= set(keys_with(Trait.RESUMABLE))
    assert {"train.init", "train.seed", "model.group"}.isdisjoint(keys_with(Trait.RESUMABLE))


BOMB = "a: &a [x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 8)}]\n" for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("train:\n  lr: 1\n  lr: 2\n", "line 3: duplicate key 'lr'"),
        ("train.lr: 1\ntrain: {lr: 2}\n", "duplicate key 'train.lr'"),
        ("model: {gruop: c4}\n", "Did you mean 'model.group'"),
        ("lr: 0.1\n", "Did you mean 'train.lr'"),
        ("extends: quickstar\n", "Did you mean 'quickstart'"),
        ("extends: c.yaml\n", "Inheritance loop"),
        ("train: {lr: -1}\n", "train.lr must be from"),
        ("train: {lr: .nan}\n", "train.lr must be a number"),
        ("train: {epochs: 2.5}\n", "whole number"),
        ("train: {test: maybe}\n", "train.test must be true or false"),
        ("model: {channels: [8, 0]}\n", "model.channels must be from 1 to 16384"),
        (f"model: {{pool_after: {[1] * 65}}}\n", "a list of at most 64 values"),
        ("data: {path: [a]}\n", "data.path must be text"),
        ("train:\n\tlr: 1\n", "line 2: not valid YAML"),
        ("train: 3\n", "is a section"),
        ("model: {group: c100000}\n", "from 1 to 64"),
        ("model: {kernel_size: 101}\n", "from 1 to 15"),
        ("model: {conv: plain}\n", "one of filtra, r2conv, vanilla"),
        ("model: {backbone: wide_resnet, depth: 27}\n", "6n + 4"),
        ("format: 99\n", "newer than this filtra"),
        ("task: !!python/object/apply:os.getcwd []\n", "tag"),
        ("train: [\n", "not valid YAML"),
        ("", "keys and values"),
        pytest.param("[" * 5000, "nested too deeply", id="deep"),
        pytest.param("#" * 300_000, "limit of 256 KiB", id="large"),
        pytest.param(BOMB, "limit of 10000", id="aliases"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(filtra, text, words):
    Path("c.yaml").write_text(text)
    assert words in filtra("train", "--config", "c.yaml", status=2).err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--preset", "fmnist-d8-clas"], "Did you mean 'fmnist-d8-cls'"),
        (["--preset", "quickstart", "--set", "train.lr"], "key=value"),
        (["--preset", "quickstart", "--epochs", "0"], "train.epochs must be"),
        (["--preset", "quickstart", "--epochs", "2", "--set", "train.epochs=3"], "Keep one"),
        (["--preset", "images"], "--data"),
        (["--preset", "mnist-c8-cls", "--data", "[red]nowhere"], "[red]nowhere"),
        (["--config", "missing.yaml"], "missing.yaml"),
        ([], "--preset quickstart"),
    ],
)
def test_bad_flags_leave_no_run(filtra, arguments, words):
    assert words in filtra("train", *arguments, "--out", "run", status=2).err
    assert not Path("run").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_without_one(filtra):
    assert "no CUDA device" in filtra("train", "--preset", "quickstart", "--device", "cuda", status=2).err


def test_files_extend_files_and_paths_follow_the_file(tmp_path):
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs/base.yaml").write_text("extends: images\ndata.path: tiles\ntrain.epochs: 3\n")
    (tmp_path / "mine.yml").write_text("extends: [configs/base.yaml]\ntrain.epochs: 4\n")
    config = resolve(None, Path("mine.yml"), {"train.seed": 7})
    assert (config.preset, config.train.epochs, config.train.seed) == ("images", 4, 7)
    assert config.data.path == str(tmp_path / "configs/tiles")


@pytest.mark.parametrize("path", ["007", "null ", "a: b # c", "[x]", "é\\n"])
def test_a_stored_config_reads_back(filtra, path):
    shown = yaml.safe_load(filtra("presets", "images", "--set", f"data.path={path}").out)
    assert Path(shown["data"]["path"]).name == path
    config = resolve("cifar10-c8-cls", None, {"data.path": path})
    Path("c.yaml").write_text(to_yaml(config), "utf-8")
    assert resolve(None, Path("c.yaml")) == config


def test_a_format_1_config_still_resolves():
    config = resolve(None, FIXTURES / "run-format-1" / "config.yaml")
    assert (config.model.group, config.model.channels) == ("d8", (16, 16))


def test_presets_are_listed(filtra):
    assert {item["name"] for item in filtra("presets", "--json").json} == set(preset_names())
    assert filtra("presets", "Quickstart", "--json").json[0]["data"]["name"] == "fmnist-sample"
    assert "90.8%" in filtra("presets").out


@pytest.mark.parametrize("arguments", [["--help"], ["presets"], ["train", "--help"]])
def test_quick_commands_import_neither_torch_nor_numpy(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "filtra_cli", *arguments], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "typer" in imported
    assert imported.isdisjoint({"torch", "numpy"})


def test_every_key_is_documented():
    page = (ROOT / "docs" / "config.md").read_text("utf-8")
    assert [key for key in SETTINGS if f"`{key}`" not in page] == []


@pytest.mark.parametrize("arguments", [["eval"], ["predict", "run"], ["export"], ["visualize-filters"]])
def test_a_missing_argument_is_named(filtra, arguments):
    assert "Missing" in filtra(*arguments, status=2).err


def test_an_export_without_a_place_names_both_flags(filtra):
    assert "--out FILE or --bundle DIR" in filtra("export", "run", status=2).err
