"""Whose code may be imported as a backbone.

A run names its backbone, and a run may come from anybody. So nothing is imported unless the command or function that
is running has been told to trust code, or its user has named that very backbone. `models/user_code.py` is the only
place that imports one, and it asks here first.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from filtra_cli.config.user_code import is_user_code
from filtra_cli.errors import InputError


class _Scope(NamedTuple):
    trust_code: bool
    named_backbones: set[str]


_SCOPE: ContextVar[_Scope | None] = ContextVar("trust", default=None)


@contextmanager
def scope(trust_code: bool = False) -> Iterator[None]:
    """The extent of one command or public function. What `allow` grants inside it ends with it."""
    outer = _SCOPE.get() or _Scope(trust_code=False, named_backbones=set())
    token = _SCOPE.set(_Scope(trust_code or outer.trust_code, set(outer.named_backbones)))
    try:
        yield
    finally:
        _SCOPE.reset(token)


def allow(backbone: str | None) -> None:
    """Record that the user named this backbone in a flag, a call or a hand-written config. Never pass a run's."""
    current = _SCOPE.get()
    if current is not None and backbone is not None:
        current.named_backbones.add(backbone)


def trusts_all() -> bool:
    """Whether the user said `--trust-code`."""
    current = _SCOPE.get()
    return current is not None and current.trust_code


def require(backbone: str) -> None:
    """Refuse a backbone that is code which the user has neither named nor said to trust."""
    current = _SCOPE.get()
    was_named = current is not None and backbone in current.named_backbones
    if is_user_code(backbone) and not was_named and not trusts_all():
        raise InputError(
            f"This run's network is Python code, {backbone}, which could do anything on this machine. "
            "If you trust its author, add --trust-code, or in Python trust_code=True."
        )
