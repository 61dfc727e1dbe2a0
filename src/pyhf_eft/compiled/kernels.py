"""Compile the kernels with Numba, once for each version of their source.

Compiled code allocates nothing: Python hands it every array that it needs. That keeps
compilation short, and spares the inner loops all reference counting.
"""

from __future__ import annotations

import multiprocessing
import sys
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from pyhf_eft.compiled import cache
from pyhf_eft.compiled.internals import FAST_MATH, NO_RUNTIME, event, keep_in, only_version

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": FAST_MATH,
    "nogil": True,
    "no_cfunc_wrapper": True,
    **NO_RUNTIME,
}
#: For each owner, the compiled version of each kernel that takes its arguments.
_CHECKED: weakref.WeakKeyDictionary[object, dict[Any, Any]] = weakref.WeakKeyDictionary()


def kernel(function: _F) -> _F:
    """A compiled function that only Python calls. It is kept on disk, and says when it compiles."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if folder := cache.folder():
        keep_in(folder, dispatcher)
    _Notice.kernels.add(dispatcher)
    return cast(_F, dispatcher)


def repeated(function: _F, owner: object) -> _F:
    """A kernel whose arguments have the same types in all the calls of one owner.

    Numba then checks them only once, which for small fits would take longer than the fit.
    """
    dispatcher, checked = cast(Any, function), _CHECKED.setdefault(owner, {})

    def call(*arguments: Any) -> Any:
        if dispatcher in checked:
            return checked[dispatcher](*arguments)
        result = dispatcher(*arguments)
        if version := only_version(dispatcher):
            checked[dispatcher] = version
        return result

    return cast(_F, call)


class _Notice(event.Listener):
    """Explains the wait, the first time that one of our kernels is not found on disk.

    Workers stay silent, since each of them would say the same.
    """

    kernels: set[Any] = set()  # noqa: RUF012
    given = False

    def on_start(self, started: Any) -> None:
        is_worker = multiprocessing.parent_process() is not None
        if started.data["dispatcher"] in self.kernels and not (self.given or is_worker):
            self.given = True
            kept = "Each part is compiled only once"
            if not cache.folder():
                kept = "Set NUMBA_CACHE_DIR to keep it"
            print(f"pyhf-eft is compiling its engine (under 30 s). {kept}.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
