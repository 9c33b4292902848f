"""Fetching a public data set once, through torchvision, into the cache."""

import contextlib
import http.client
import os
import socket
import sys
from pathlib import Path
from typing import NamedTuple

from filtra_cli.errors import FiltraError, InputError, first_line
from filtra_cli.files import replacing

TIMEOUT_SECONDS = 20.0


class Resource(NamedTuple):
    name: str
    md5: str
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


def _fetch(resource: Resource, urls: list[str], target: Path) -> None:
    from torchvision.datasets.utils import download_url

    failure = ""
    with replacing(target) as staged:
        for url in urls:
            print(f"Downloading {url}", file=sys.stderr)
            try:
                with contextlib.redirect_stdout(sys.stderr):
                    download_url(url, staged.parent, staged.name, resource.md5)
                return
            except (OSError, ValueError, RuntimeError, http.client.HTTPException) as error:
                failure = "wrong checksum" if isinstance(error, RuntimeError) else first_line(error)
        raise FiltraError(f"Cannot download {resource.name} ({failure}).")


def download(dataset: str, folder: Path) -> None:
    """Fetch the files that `folder` lacks. Each appears only once it is whole and its checksum matches."""
    wanted = resources(dataset)
    remedy = (
        f"Put {', '.join(resource.name for resource in wanted)} in {folder}, or in any folder that you pass "
        "with --data, or set FILTRA_MIRROR to an address that serves them."
    )
    if os.environ.get("FILTRA_OFFLINE", "0") not in ("", "0"):
        raise InputError(f"{dataset} is not in the cache, and FILTRA_OFFLINE is set. {remedy}")
    mirror, previous = os.environ.get("FILTRA_MIRROR"), socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT_SECONDS)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for resource in wanted:
            if not (folder / resource.name).exists():
                urls = [f"{mirror.rstrip('/')}/{resource.name}"] if mirror else resource.urls
                _fetch(resource, urls, folder / resource.name)
    except (FiltraError, OSError) as error:
        raise FiltraError(f"{error} {remedy}") from error
    finally:
        socket.setdefaulttimeout(previous)
