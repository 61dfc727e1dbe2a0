"""Compile the kernels with Numba, once for each version of their source.

Compiled code allocates nothing: Python hands it every array that it needs. That keeps
compilation short, and spares the inner loops all reference counting.
"""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from pyhf_eft.compiled.inner import FAST_MATH, keep_on_disk

_F = TypeVar("_F", bound=Callable[..., Any])
_PACKAGE = Path(__file__).resolve().parents[1]
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": FAST_MATH,
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
#: For each owner, the compiled version of each kernel that takes its arguments.
_CHECKED: weakref.WeakKeyDictionary[object, dict[Any, Any]] = weakref.WeakKeyDictionary()


def kernel(function: _F) -> _F:
    """A compiled function that Python calls. It is kept on disk, and says when it compiles."""
    folder, before = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or before)
    try:
        dispatcher = numba.njit(**_OPTIONS)(function)
        if folder:
            keep_on_disk(dispatcher)
    finally:
        numba.config.CACHE_DIR = before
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
        if len(versions := list(dispatcher.overloads.values())) == 1:
            checked[dispatcher] = versions[0].entry_point
        return result

    return cast(_F, call)


class _Notice(event.Listener):
    """Explains the wait, the first time that one of our kernels is not found on disk."""

    kernels: set[Any] = set()  # noqa: RUF012
    given = False

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in self.kernels and not self.given:
            self.given = True
            kept = "This happens once" if _cache_folder() else "Set NUMBA_CACHE_DIR to keep it"
            print(f"pyhf-eft is compiling its engine (under 30 s). {kept}.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@functools.cache
def _cache_folder() -> Path | None:
    """The first place that can be written to, with a subfolder for this version of the source.

    Numba itself notices a change only in a kernel's own file, not in what the kernel calls.
    """
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    version = hashlib.sha256(
        b"".join(s for s in sources if b"pyhf_eft.compiled" in s or b"numba" in s)
    )
    for parent in _cache_parents():
        folder = parent / f"engine-{version.hexdigest()[:16]}"
        try:
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so a folder that someone else prepared will not do.
            if hasattr(os, "geteuid") and parent.stat().st_uid != os.geteuid():
                continue
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_parents() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "pyhf-eft")
    yield _PACKAGE / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home, "pyhf-eft")
    user = os.geteuid() if hasattr(os, "geteuid") else "cache"
    yield Path(tempfile.gettempdir(), f"pyhf-eft-{user}")
