"""Fetching a public data set once, into the cache. pooch and requests are imported only when a file is missing."""

import os
import ssl
import sys
import time
from pathlib import Path
from typing import BinaryIO, NamedTuple, final

from filelock import FileLock
from tqdm import tqdm

from filtra_cli.data.public import openml
from filtra_cli.errors import FiltraError, InputError, first_line
from filtra_cli.files import WriteError, replacing, staging, write_bytes
from filtra_cli.machine.offline import offline
from filtra_cli.messages import warn
from filtra_cli.version import __version__

TIMEOUT_SECONDS = 20.0  # of silence, after which a host is given up on
MAX_DOWNLOAD_BYTES = 2**30  # the largest file, EMNIST's archive, has about half as many
PAUSES = (1.0, 4.0, 10.0)  # seconds before each further try
_CHUNK_BYTES = 2**16


class _DownloadError(Exception):
    """This address will not give the file."""


class _TransientError(_DownloadError):
    """This try failed, but another may succeed."""


class Resource(NamedTuple):
    """A file to download. One without an `md5` is checked later, by the values that it holds."""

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
    listing = {"mnist": datasets.MNIST, "kmnist": datasets.KMNIST, "fmnist": datasets.FashionMNIST}[dataset]
    return [Resource(name, md5, [mirror + name for mirror in listing.mirrors]) for name, md5 in listing.resources]


@final
class _LimitedFile:
    """A file for pooch to write to, which shows the progress and refuses an endless answer."""

    def __init__(self, file: BinaryIO, progress_bar: tqdm) -> None:
        self._file = file
        self._progress_bar = progress_bar

    def write(self, data: bytes) -> None:
        self._progress_bar.update(self._file.write(data))
        if self._file.tell() > MAX_DOWNLOAD_BYTES:
            raise _DownloadError("far too large, so another file")

    def flush(self) -> None:
        self._file.flush()


def _download_once(url: str, md5: str | None, path: Path) -> None:
    """One try. pooch's `retrieve` is not used, as it can neither limit the size nor tell which failures may pass."""
    import pooch
    import requests

    responses: list[requests.Response] = []
    downloader = pooch.HTTPDownloader(
        chunk_size=_CHUNK_BYTES,
        timeout=TIMEOUT_SECONDS,
        headers={"User-Agent": f"filtra/{__version__}", "Accept-Encoding": "identity"},
        hooks={"response": lambda response, **_: responses.append(response)},
        verify=ssl.get_default_verify_paths().cafile or True,  # SSL_CERT_FILE, or the system's certificates
    )
    try:
        with path.open("wb") as file, tqdm(unit="B", unit_scale=True, leave=False, disable=None) as progress_bar:
            downloader(url, _LimitedFile(file, progress_bar), None)
    except requests.RequestException as error:
        raise _explained(error, has_answered=bool(responses)) from error
    if md5 is None or pooch.file_hash(str(path), "md5") == md5:
        return
    if "Content-Length" in responses[-1].headers:
        raise _DownloadError("wrong checksum")
    raise _TransientError("incomplete, or another file")  # without a stated length, the two look alike


def _explained(error: Exception, has_answered: bool) -> _DownloadError:
    """An error of requests in plain words, as one that is worth another try or one that is not."""
    import requests
    import urllib3

    if isinstance(error, requests.HTTPError):
        is_server_fault = error.response is not None and error.response.status_code >= 500
        return _TransientError(first_line(error)) if is_server_fault else _DownloadError(first_line(error))
    if isinstance(error, requests.exceptions.SSLError) and "CERTIFICATE_VERIFY_FAILED" in str(error):
        return _DownloadError("Python does not trust the host's certificate; SSL_CERT_FILE can name more")
    if isinstance(error, requests.Timeout):
        return _DownloadError(f"no answer in {TIMEOUT_SECONDS:g} seconds")
    cause = error.args[0] if error.args else error
    if has_answered or isinstance(cause, urllib3.exceptions.ProtocolError):
        return _TransientError("the connection was cut")
    return _DownloadError(getattr(cause, "reason", None) or first_line(error))


def _fetch(resource: Resource, target: Path) -> None:
    """Try each address in turn, and again after a pause if the failure may pass."""
    last_error = None
    with replacing(target) as staged:
        for url in resource.urls:
            for pause in (0, *PAUSES):
                time.sleep(pause)
                print(f"Downloading {url}", file=sys.stderr)
                try:
                    _download_once(url, resource.md5, staged)
                    return
                except _TransientError as error:
                    last_error = str(error)
                except _DownloadError as error:
                    last_error = str(error)
                    break
        raise FiltraError(f"Cannot download {resource.name} ({last_error}).")


def _fetch_from_openml(copy: openml.Copy, folder: Path) -> None:
    """Download OpenML's table, and write the official files from it."""
    with staging(folder) as scratch:
        table = scratch / copy.url.rpartition("/")[2]
        _fetch(Resource(table.name, None, [copy.url]), table)
        for name, data in openml.idx_files(table, copy).items():
            write_bytes(folder / name, data)


def _fetch_missing(dataset: str, wanted: list[Resource], folder: Path) -> None:
    """From the official hosts, and failing those from OpenML. With `FILTRA_MIRROR`, no other host is asked."""
    mirror = os.environ.get("FILTRA_MIRROR")
    try:
        for resource in wanted:
            if mirror:
                resource = resource._replace(urls=[f"{mirror.rstrip('/')}/{resource.name}"])
            if not (folder / resource.name).exists():
                _fetch(resource, folder / resource.name)
    except FiltraError as error:
        if mirror or dataset not in openml.COPIES or isinstance(error, WriteError):
            raise
        warn(f"{error} Trying OpenML's copy.")
        try:
            _fetch_from_openml(openml.COPIES[dataset], folder)
        except FiltraError as openml_error:
            raise FiltraError(f"{error} {openml_error}") from openml_error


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
            _fetch_missing(dataset, wanted, folder)
    except ModuleNotFoundError as error:
        raise InputError(f"Downloading {dataset} needs {error.name}: `pip install pooch`. {remedy}") from error
    except (FiltraError, OSError) as error:
        raise FiltraError(f"{error} {remedy}") from error
