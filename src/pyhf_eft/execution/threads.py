"""Keep the linear algebra on one thread."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import threadpoolctl

_P = ParamSpec("_P")
_T = TypeVar("_T")


@functools.cache
def _pools() -> Any:
    return threadpoolctl.ThreadpoolController()


def single_threaded(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run with one BLAS thread: faster on matrices this small, and the same on any core count."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with _pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapper
