"""Keeping expanded filters between inference calls."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, final

import torch
from torch import Tensor

K = TypeVar("K")
T = TypeVar("T")

_CAPACITY = 4  # a few input shapes, such as a full batch and the last one; each entry may be as large as a filter


def with_entry(entries: dict[K, T], key: K, value: T) -> dict[K, T]:
    """A first-in, first-out cache with one more entry. It is a new dict, so other threads can go on reading the old."""
    items = [*entries.items(), (key, value)]
    return dict(items[-_CAPACITY:])


@final
class FilterCache:
    """A few values derived from weights, dropped as soon as the weights differ.

    It compares the weights themselves, which are small beside their expansion, because version counters miss
    changes made through `.data`. Copies and pickles of it are empty.
    """

    def __init__(self) -> None:
        self.clear()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return FilterCache, ()

    def clear(self) -> None:
        # One attribute, so that no thread sees one set of weights with the values of another.
        self._state: tuple[list[Tensor], dict[Hashable, Any]] = ([], {})

    def get(self, key: Hashable, weights: Sequence[Tensor], build: Callable[[], T]) -> T:
        """The value that was kept for this key and these weights, or else `build()`."""
        snapshot, values = self._state
        if not _all_equal(snapshot, weights):
            snapshot = [weight.detach().clone() for weight in weights]
            values = {}
        if key not in values:
            values = with_entry(values, key, build())
            self._state = (snapshot, values)
        return values[key]


def _all_equal(old: Sequence[Tensor], new: Sequence[Tensor]) -> bool:
    if len(old) != len(new):
        return False
    return all(a.dtype == b.dtype and torch.equal(a, b) for a, b in zip(old, new, strict=True))
