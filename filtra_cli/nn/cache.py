"""Keeping expanded filters between inference calls."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class FilterCache:
    """A few values derived from weights, dropped as soon as the weights differ.

    It compares the weights themselves, which are small beside their expansion: version counters miss
    changes made through `.data`. Copies and pickles of it are empty.
    """

    CAPACITY = 4

    def __init__(self) -> None:
        self.clear()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return FilterCache, ()

    def clear(self) -> None:
        self._state: tuple[list[Tensor], dict[Hashable, Any]] = [], {}

    def get(self, key: Hashable, weights: Sequence[Tensor], build: Callable[[], T]) -> T:
        seen, values = self._state
        if len(seen) != len(weights) or not all(map(_same, seen, weights)):
            seen, values = [weight.detach().clone() for weight in weights], {}
        if key not in values:
            values = dict([*values.items(), (key, build())][-self.CAPACITY :])
            self._state = seen, values
        return values[key]


def _same(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)
