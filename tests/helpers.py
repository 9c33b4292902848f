"""Small data sets in real formats, and comparisons."""

import gzip
import json
import multiprocessing
import os
import pickle
import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
import torch
from PIL import Image

from filtra_cli.cli.app import main
from filtra_cli.config.datasets import default_spec
from filtra_cli.data.datasets import load_dataset
from filtra_cli.data.public.sources import SAMPLE
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of, task_type
from filtra_cli.training.stepping import Stepper

FIXTURES = Path(__file__).parent / "fixtures"
ROOT = Path(__file__).parents[1]


class MakesAFolder:
    """Unpickled without restriction, this leaves a folder called `ran`."""

    def __reduce__(self):
        return os.mkdir, ("ran",)


def sets(**settings):
    """`--set` flags. `train__lr=0.1` stands for `train.lr=0.1`."""
    flags = []
    for key, value in settings.items():
        flags += ["--set", f"{key.replace('__', '.')}={value}"]
    return flags


SHARES = sets(data__val_fraction=0.1, data__test_fraction=0.2)
TINY = [
    *SHARES,
    *sets(model__channels="16,16", model__pool_after=1, model__group="d4", model__hidden=32),
    *sets(train__precision="float32", train__device="cpu", train__batch_size=8),
]


def relative_error(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()


def randomise(module):
    """Give biases and running statistics values that training might, so that a fault in them shows."""
    with torch.no_grad():
        for name, tensor in module.state_dict().items():
            if name.endswith(("bias", "running_mean")):
                tensor.normal_(std=0.1)
            elif name.endswith("running_var") or (name.endswith("weight") and tensor.dim() == 1):
                tensor.uniform_(0.5, 1.5)
    return module


def same_weights(first, second):
    first, second = (torch.load(path, weights_only=True)["weights"] for path in (first, second))
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def fashion(split, count):
    with np.load(SAMPLE) as sample:
        return sample[f"x_{split}"][:count], sample[f"y_{split}"][:count]


def idx_bytes(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.astype(np.uint8).tobytes()


def write_idx_set(folder, prefixes=("train", "t10k"), compress=True, counts=(200, 60)):
    folder.mkdir(parents=True, exist_ok=True)
    for prefix, split, count in zip(prefixes, ("train", "test"), counts, strict=True):
        for name, array in zip(("images-idx3", "labels-idx1"), fashion(split, count), strict=True):
            if compress:
                (folder / f"{prefix}-{name}-ubyte.gz").write_bytes(gzip.compress(idx_bytes(array), mtime=0))
            else:
                (folder / f"{prefix}-{name}-ubyte").write_bytes(idx_bytes(array))
    return folder


def write_cifar(folder):
    batches = folder / "cifar-10-batches-py"
    batches.mkdir(parents=True)
    rng = np.random.default_rng(0)
    for name in [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]:
        batch = {b"data": rng.integers(0, 256, (10, 3072), np.uint8), b"labels": list(range(10))}
        (batches / name).write_bytes(pickle.dumps(batch, 2))
    return folder


def arrow(colour, rng, side=16):
    """An upright T of one colour on faint noise."""
    image = rng.integers(0, 40, (side, side, 3), np.uint8)
    image[3:6, 3:-3, colour] = image[3:-2, side // 2 - 1 : side // 2 + 1, colour] = 230
    return image


def write_class_folders(folder, names=("blue", "green [bold]", "=réd"), count=20, seed=0):
    rng = np.random.default_rng(seed)
    for number, name in enumerate(names):
        (folder / name).mkdir(parents=True)
        for index in range(count):
            Image.fromarray(arrow(2 - number % 3, rng)).save(folder / name / f"{index}.png")
    return folder


LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}


def _rank(arguments, environment, output):
    os.environ.clear()
    os.environ.update(environment)
    for number in (1, 2):
        os.dup2(os.open(f"{output}.{number}", os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["filtra", *arguments]
    main()


def torchrun(*arguments, launcher=False):
    """Two ranks. Without the launcher, they are forked from a process that has loaded torch, which saves seconds."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    arguments, environment = [*map(str, arguments), "--json"], os.environ | LOOPBACK
    if launcher:
        flags = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
        command = [sys.executable, "-m", "torch.distributed.run", *flags, "-m", "filtra_cli", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
        failed = done.returncode
        out = done.stdout
        err = done.stderr
    else:
        context = multiprocessing.get_context("forkserver")
        folder = Path(tempfile.mkdtemp(dir="."))
        context.set_forkserver_preload(["torch._dynamo", "torch.distributed.nn"])
        environment |= {
            "WORLD_SIZE": "2",
            "LOCAL_WORLD_SIZE": "2",
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(port),
        }
        by_rank = [(arguments, environment | {"RANK": n, "LOCAL_RANK": n}, folder / n) for n in "01"]
        ranks = [context.Process(target=_rank, args=rank_arguments, daemon=True) for rank_arguments in by_rank]
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join(300)
        failed = any(rank.exitcode != 0 for rank in ranks)
        out, err = ("".join(path.read_text() for path in folder.glob(f"*.{number}")) for number in (1, 2))
    assert not failed, err
    assert not re.search(r"\wWarning", err), err  # Python's own, such as a UserWarning.
    return json.loads(out)


def task_for(preset, overrides=None):
    config = resolve(preset, None, overrides)
    return task_type(config)(config, default_spec(config))


def dataset(preset, overrides):
    config = resolve(preset, None, overrides)
    return load_dataset(config, labels_of(config))


def write_dicom(path, values, colours="MONOCHROME2", **fields):
    import pydicom  # not at the top, since the GPU tests run without it

    data = pydicom.Dataset()
    data.SOPClassUID = pydicom.uid.CTImageStorage
    data.SOPInstanceUID = "1.2.3"
    data.set_pixel_data(values, colours, 8 * values.itemsize, generate_instance_uid=False)
    data.update(fields)
    data.save_as(path, enforce_file_format=True)
    return data


def spotted(count=40, bands=2, side=12):
    """Noise in 0.1 to 0.3, shaped (image, y, x, band). Every other image has a spot in its last band."""
    x = np.random.default_rng(0).uniform(0.1, 0.3, (count, side, side, bands))
    x[1::2, 4:8, 4:8, -1] += 0.6
    return x


def write_spotted(folder, x, save=np.save, ending="npy"):
    for number, image in enumerate(x):
        Path(folder, ["plain", "spot"][number % 2]).mkdir(parents=True, exist_ok=True)
        save(Path(folder, ["plain", "spot"][number % 2], f"{number:03}.{ending}"), image)
    return folder


def at_step(monkeypatch, when, action):
    """Do something once, just before that step."""
    original = Stepper.step
    done = []

    def step(self, batch, size, number, rate):
        if number == when and not done:
            done.append(True)
            action(self)
        return original(self, batch, size, number, rate)

    monkeypatch.setattr(Stepper, "step", step)


def blobs(rng, shape, count=3):
    """A noisy grey image of bright squares, and their mask."""
    mask = np.zeros(shape, np.uint8)
    for top, left in rng.integers(0, np.array(shape) - 6, (count, 2)):
        mask[top : top + 6, left : left + 6] = 1
    return rng.integers(0, 70, shape, np.uint8) + mask * np.uint8(120), mask


def write_pairs(folder):
    rng = np.random.default_rng(0)
    for number in range(20):
        image, mask = blobs(rng, (24 + number, 31))
        for name, pixels in (("images", image), ("masks", mask * 255)):
            (folder / name).mkdir(exist_ok=True)
            Image.fromarray(pixels).save(folder / name / f"{number}.png")
    return folder


SMALL = SHARES + sets(
    model__channels="16,16,16",
    model__scalars=4,
    data__size=16,
    train__precision="float32",
    train__batch_size=8,
    train__lr=0.02,
)


def save(path, values, **options):
    """Write an image in the format of the path's extension."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if str(path).endswith(".npy"):
        np.save(path, values)
    elif str(path).endswith(".tif"):
        tifffile.imwrite(path, values, **options)
    else:
        Image.fromarray(values).save(path, **options)


def on_map(east=5e5, epsg=32633, *extra_tags):
    """tifffile's options for a GeoTIFF of 10 m pixels."""
    keys = (1, 1, 0, 1, 3072, 0, 1, epsg)
    return {
        "extratags": [
            (33550, "d", 3, (10.0, 10.0, 0.0)),
            (33922, "d", 6, (0, 0, 0, east, 4e6, 0)),
            (34735, "H", 8, keys),
            *extra_tags,
        ]
    }


def no_data(value):
    """The TIFF tag GDAL_NODATA."""
    return 42113, "s", 0, str(value)
