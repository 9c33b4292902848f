"""Fetching a public data set once, into the cache."""

import hashlib
import http.client
import os
import ssl
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock
from tqdm import tqdm

from filtra_cli.data.public import openml
from filtra_cli.errors import FiltraError, InputError, first_line
from filtra_cli.files import WriteError, replacing, staging, write_bytes
from filtra_cli.machine.offline import offline
from filtra_cli.messages import warn
from filtra_cli.version import __version__

TIMEOUT_SECONDS = 20.0
MOST_BYTES = 2**30
PAUSES = (1.0, 4.0, 10.0)  # seconds before each further try


class _Failed(Exception):
    """This address will not give the file."""


class _Broken(_Failed):
    """This try did not, but another may."""


class Resource(NamedTuple):
    """A file without an `md5` is judged by what it holds."""

    name: str
    md5: str | None
    urls: list[str]


def resources(dataset: str) -> list[Resource]:
    """The files of a data set, with the addresses and checksums that torchvision keeps."""
    from torchvision import datasets

    if dataset == "cifar10":
        return [Resource(datasets.CIFAR10.filename, datasets.CIFAR10.tgz_md5, [datasets.CIFAR10.url])]
    if dataset == "emnist":
        return [Resource("gzip.zip", datasets.EMNIST.md5, [datasets.EMNIST.url])]
    known = {"mnist": datasets.MNIST, "kmnist": datasets.KMNIST, "fmnist": datasets.FashionMNIST}[dataset]
    return [Resource(name, md5, [mirror + name for mirror in known.mirrors]) for name, md5 in known.resources]


def _open(url: str) -> http.client.HTTPResponse:
    try:
        request = urllib.request.Request(url, headers={"User-Agent": f"filtra/{__version__}"})
        return urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        raise (_Broken if error.code >= 500 else _Failed)(first_line(error)) from error
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, ssl.SSLCertVerificationError) and url.startswith("https:"):
            raise _Failed("Python does not trust the host's certificate; SSL_CERT_FILE can name more") from error
        cut = isinstance(cause, ConnectionResetError | http.client.BadStatusLine)
        raise (_Broken("the connection was cut") if cut else _Failed(cause)) from error


def _receive(url: str, md5: str | None, path: Path) -> None:
    digest = hashlib.md5(usedforsecurity=False)
    with _open(url) as response, path.open("wb") as file:
        expected = getattr(response, "length", None)
        with tqdm(total=expected, unit="B", unit_scale=True, leave=False, disable=None) as bar:
            while True:
                try:
                    data = response.read(2**16)
                except (OSError, http.client.HTTPException) as error:
                    raise _Broken(f"the connection was cut: {first_line(error)}") from error
                if not data:
                    break
                digest.update(data)
                bar.update(file.write(data))
                if file.tell() > MOST_BYTES:
                    raise _Failed("far too large, so another file")
        if expected is not None and file.tell() < expected:
            raise _Broken(f"the connection was cut after {file.tell():,} of {expected:,} bytes")
    if md5 is not None and digest.hexdigest() != md5:
        # Without a stated length, a cut cannot be told from another file.
        raise _Broken("incomplete, or another file") if expected is None else _Failed("wrong checksum")


def _fetch(resource: Resource, urls: list[str], target: Path) -> None:
    failure = ""
    with replacing(target) as staged:
        for url in urls:
            for pause in (0, *PAUSES):
                time.sleep(pause)
                print(f"Downloading {url}", file=sys.stderr)
                try:
                    return _receive(url, resource.md5, staged)
                except _Failed as error:
                    failure = str(error)
                    if not isinstance(error, _Broken):
                        break
        raise FiltraError(f"Cannot download {resource.name} ({failure}).")


def _fetch_copy(copy: openml.Copy, folder: Path) -> None:
    with staging(folder) as scratch:
        table = scratch / copy.url.rpartition("/")[2]
        _fetch(Resource(table.name, None, [copy.url]), [copy.url], table)
        for name, data in openml.idx_files(table, copy).items():
            write_bytes(folder / name, data)


def _fetch_all(dataset: str, wanted: list[Resource], folder: Path) -> None:
    """Someone who names a mirror wants no other host to be asked."""
    mirror = os.environ.get("FILTRA_MIRROR")
    try:
        for resource in wanted:
            if not (folder / resource.name).exists():
                urls = [f"{mirror.rstrip('/')}/{resource.name}"] if mirror else resource.urls
                _fetch(resource, urls, folder / resource.name)
    except FiltraError as error:
        if mirror or dataset not in openml.COPIES or isinstance(error, WriteError):
            raise
        warn(f"{error} Trying OpenML's copy.")
        try:
            _fetch_copy(openml.COPIES[dataset], folder)
        except FiltraError as second:
            raise FiltraError(f"{error} {second}") from second


def download(dataset: str, folder: Path) -> None:
    """Fetch the files that `folder` lacks. Each appears only once it is whole and its checksum matches."""
    wanted = resources(dataset)
    remedy = (
        f"Put {', '.join(resource.name for resource in wanted)} in {folder}, or in any folder that you pass "
        "with --data, or set FILTRA_MIRROR to an address that serves them."
    )
    if offline():
        raise InputError(f"{dataset} is not in the cache, and FILTRA_OFFLINE is set. {remedy}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Of the ranks or runs that share a cache, one downloads; the others wait, and then find the files.
        with FileLock(folder.with_name(f".{folder.name}.lock")):
            _fetch_all(dataset, wanted, folder)
    except (FiltraError, OSError) as error:
        raise FiltraError(f"{error} {remedy}") from error
