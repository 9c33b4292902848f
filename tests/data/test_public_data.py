import functools
import hashlib
import http.server
import pickle
import shutil
import tarfile
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import MakesAFolder, dataset, fashion, write_cifar, write_idx_set

from filtra_cli.data.public import download, openml
from filtra_cli.errors import FiltraError, InputError

EMNIST = ("emnist-balanced-train", "emnist-balanced-test")


def load(name, path=None):
    return dataset(f"{name}-c8-cls", {"data.path": path})


def assert_is_the_sample(data, transposed=False):
    images, labels = fashion("test", 60)
    assert np.array_equal(data.test.images[:, 0], images.swapaxes(1, 2) if transposed else images)
    assert np.array_equal(data.test.labels, labels)
    assert (len(data.train), len(data.val)) == (190, 10)


@pytest.mark.parametrize("compress", [True, False])
@pytest.mark.parametrize("inside", [".", "FashionMNIST/raw", "raw"])
def test_idx_layouts(tmp_path, inside, compress):
    write_idx_set(tmp_path / inside, compress=compress)
    assert_is_the_sample(load("fmnist", tmp_path))


def test_emnist_is_untransposed_loose_or_zipped(tmp_path):
    assert_is_the_sample(load("emnist", write_idx_set(tmp_path / "loose", EMNIST)), transposed=True)
    with zipfile.ZipFile(tmp_path / "gzip.zip", "w") as archive:
        for path in (tmp_path / "loose").iterdir():
            archive.write(path, f"gzip/{path.name}")
    assert_is_the_sample(load("emnist", tmp_path), transposed=True)


def test_kmnist_npz_files(tmp_path):
    for split, count in (("train", 200), ("test", 60)):
        for role, array in zip(("imgs", "labels"), fashion(split, count), strict=True):
            np.savez_compressed(tmp_path / f"kmnist-{split}-{role}.npz", array)
    assert_is_the_sample(load("kmnist", tmp_path))


def test_cifar_unpacked_or_archived(tmp_path):
    batches = write_cifar(tmp_path / "loose") / "cifar-10-batches-py"
    with tarfile.open(tmp_path / "cifar-10-python.tar.gz", "w:gz") as archive:
        archive.add(batches, batches.name)
    expected = pickle.loads((batches / "test_batch").read_bytes())[b"data"].reshape(10, 3, 32, 32)
    for root in (batches, batches.parent, tmp_path):
        assert np.array_equal(load("cifar10", root).test.images, expected)


def test_a_cifar_batch_runs_no_code(tmp_path):
    (write_cifar(tmp_path) / "cifar-10-batches-py/data_batch_2").write_bytes(pickle.dumps(MakesAFolder()))
    with pytest.raises(InputError, match="data_batch_2 is no CIFAR-10 batch"):
        load("cifar10", tmp_path)
    assert not Path("ran").exists()


@pytest.mark.parametrize("compress", [True, False])
def test_missing_and_truncated_files_are_named(tmp_path, compress):
    labels = next(write_idx_set(tmp_path, compress=compress).glob("t10k-labels*"))
    labels.write_bytes(labels.read_bytes()[:-9])
    with pytest.raises(InputError, match=labels.name):
        load("mnist", tmp_path)
    labels.unlink()
    with pytest.raises(InputError, match=r"Put t10k-images-idx3-ubyte\.gz, t10k-labels"):
        load("mnist", tmp_path)


@pytest.fixture
def mirror(tmp_path, idx_folder, monkeypatch):
    """A loopback server of our own, with small files under torchvision's names."""
    served, release = shutil.copytree(idx_folder, tmp_path / "served"), threading.Event()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def copyfile(self, source, target):
            server.served.append(self.path)
            whole = server.mode == "well" or (server.mode == "flaky" and server.served.count(self.path) > 2)
            target.write(source.read()[::-1] if server.mode == "other" else source.read(None if whole else 20))
            if server.mode == "stall":
                release.wait(10)

        def log_message(self, *_):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=served))
    server.mode, server.served = "well", []
    address = f"http://127.0.0.1:{server.server_port}/"
    checksums = [(path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in sorted(served.iterdir())]
    monkeypatch.setattr("torchvision.datasets.KMNIST.resources", checksums)
    monkeypatch.setattr("torchvision.datasets.KMNIST.mirrors", [f"{address}gone/"])
    splits = {"train": fashion("train", 200), "t10k": fashion("test", 60)}
    sums = {
        name: (len(y), hashlib.sha256(x.tobytes() + bytes(y.tolist())).hexdigest()) for name, (x, y) in splits.items()
    }
    monkeypatch.setattr(openml, "COPIES", {"kmnist": openml.Copy(f"{address}copy.arff", sums)})
    server.rows = np.concatenate([np.column_stack([x.reshape(len(y), -1), y]) for x, y in splits.values()])
    server.folder = served
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.5)
    monkeypatch.setattr(download, "PAUSES", (0, 0))
    for name, value in {"FILTRA_MIRROR": address, "FILTRA_OFFLINE": "0", "no_proxy": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("FILTRA_CACHE", str(tmp_path / "cache"))
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    yield server
    release.set()
    server.shutdown()
    server.server_close()


def test_a_download_happens_once(mirror):
    assert_is_the_sample(load("kmnist"))
    mirror.mode = "cut"
    assert_is_the_sample(load("kmnist"))


def test_a_cut_connection_is_tried_again(mirror):
    mirror.mode = "flaky"
    assert_is_the_sample(load("kmnist"))
    assert len(mirror.served) == 4 * 3


def test_of_several_ranks_one_downloads(mirror, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(download.download, ["kmnist"] * 4, [tmp_path / "cache/kmnist"] * 4))
    assert len(mirror.served) == 4


@pytest.mark.parametrize(
    ("mode", "cause", "tries"),
    [("cut", "cut", 3), ("stall", "cut", 3), ("gone", "404", 0), ("other", "wrong checksum", 1)],
)
def test_a_failed_download_keeps_nothing_and_says_what_to_do(mirror, tmp_path, monkeypatch, mode, cause, tries):
    mirror.mode = mode
    if mode == "gone":
        monkeypatch.delenv("FILTRA_MIRROR")
    with pytest.raises(FiltraError, match=rf"Cannot download .*{cause}.* Put t10k-images.*kmnist.*FILTRA_MIRROR"):
        load("kmnist")
    assert list((tmp_path / "cache/kmnist").iterdir()) == []
    assert len(mirror.served) == tries


def serve_arff(mirror, rows, cell="{}"):
    head = [
        "% A copy",
        "@RELATION copy",
        *(f"@ATTRIBUTE pixel{n} NUMERIC" for n in range(784)),
        "@ATTRIBUTE class {0,1}",
    ]
    lines = [",".join([*map(cell.format, row[:-1]), f"'{row[-1]}'"]) for row in rows.tolist()]
    (mirror.folder / "copy.arff").write_text("\r\n".join([*head, "", "@DATA", *lines, "%"]))


@pytest.mark.parametrize(("shift", "cell"), [(0, "{}"), (60, "{:.1f}")])
def test_kmnist_falls_back_to_a_copy_with_the_same_contents(mirror, monkeypatch, shift, cell):
    monkeypatch.delenv("FILTRA_MIRROR")
    serve_arff(mirror, np.roll(mirror.rows, shift, 0), cell)
    assert_is_the_sample(load("kmnist"))
    assert_is_the_sample(load("kmnist"))
    assert mirror.served == ["/copy.arff"]


@pytest.mark.parametrize("column", [400, -1, None])
def test_a_copy_with_one_other_pixel_or_label_is_refused(mirror, monkeypatch, tmp_path, column):
    monkeypatch.delenv("FILTRA_MIRROR")
    if column is None:
        (mirror.folder / "copy.arff").write_text("<html>Closed for maintenance</html>")
    else:
        mirror.rows[-1, column] ^= 1
        serve_arff(mirror, mirror.rows)
    with pytest.raises(FiltraError, match=r"404.* OpenML's copy.arff .*wrong checksum.* Put t10k-images"):
        load("kmnist")
    assert list((tmp_path / "cache/kmnist").iterdir()) == []


@pytest.mark.parametrize(("name", "count"), [("mnist", 4), ("kmnist", 4), ("fmnist", 4), ("emnist", 1), ("cifar10", 1)])
def test_torchvision_still_lists_the_files(name, count):
    found = download.resources(name)
    assert len(found) == count
    assert all(url.endswith(item.name) for item in found for url in item.urls)
