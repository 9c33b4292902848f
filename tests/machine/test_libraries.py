"""What we rely on in the C library, the file system and torch."""

import ctypes
import os
import platform
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from filtra_cli import files
from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.nn import BandlimitedReLU, DiskMask, FieldBlur2d, FieldType
from filtra_cli.nn.engines.choice import size_class
from filtra_cli.nn.modes import true_float32

TRIM_THRESHOLD = -1
MMAP_THRESHOLD = -3


@pytest.mark.parametrize(
    ("max_threshold", "expected"),
    [
        (2**40, {MMAP_THRESHOLD: 2**28, TRIM_THRESHOLD: 2**30}),
        (2**25, {MMAP_THRESHOLD: 2**25, TRIM_THRESHOLD: 2**30}),
        (2**19, {}),
    ],
)
def test_malloc_is_left_alone_where_it_refuses_the_threshold(monkeypatch, max_threshold, expected):
    accepted = {}

    def mallopt(key, value):
        if key == MMAP_THRESHOLD and value > max_threshold:
            return 0
        accepted[key] = value
        return 1

    monkeypatch.setattr(ctypes, "CDLL", lambda _: SimpleNamespace(mallopt=mallopt))
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.31"))
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(os, "environ", {})
    keep_freed_memory()
    assert accepted == expected


def test_a_file_is_staged_in_a_folder_with_the_usual_rights():
    Path("usual").mkdir()
    with files.replacing(Path("x")) as staged:
        staged.touch()
        assert stat.S_IMODE(staged.parent.stat().st_mode) == stat.S_IMODE(Path("usual").stat().st_mode)
    assert sorted(os.listdir()) == ["usual", "x"]


def test_true_float32_leaves_the_switches_following_their_parent(monkeypatch):
    switches = torch.backends.cuda.matmul, torch.backends.mkldnn.conv
    monkeypatch.setattr(torch.backends, "fp32_precision", "tf32")
    with true_float32():
        assert {switch.fp32_precision for switch in (*switches, torch.backends.cudnn.conv)} == {"ieee"}
    assert {switch.fp32_precision for switch in switches} == {"tf32"}
    torch.backends.fp32_precision = "ieee"
    assert {switch.fp32_precision for switch in switches} == {"ieee"}
    torch.backends.fp32_precision = "none"
    assert torch.backends.cudnn.allow_tf32  # `torch.export` reads it, and fails if it disagrees with the switches


def test_engines_are_timed_once_for_images_of_similar_sizes():
    assert len({size_class(torch.empty(1, 8, height, 500, device="meta")) for height in range(100, 1000)}) == 2


@pytest.mark.parametrize("make", [BandlimitedReLU, DiskMask, FieldBlur2d])
@pytest.mark.parametrize("training", [False, True])
def test_a_layer_builds_its_constants_once(make, training):
    layer = make(FieldType.regular("c8"))
    x = torch.rand(1, 8, 9, 9, requires_grad=training)
    seen = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func.__name__)
            return func(*args, **kwargs or {})

    with torch.inference_mode():
        layer(x)
    layer(x)
    with Record():
        layer(x)
    assert seen
    assert not [name for name in seen if name.startswith(("arange", "lift_fresh", "eye", "_to_copy"))]
