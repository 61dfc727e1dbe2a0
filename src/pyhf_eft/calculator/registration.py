"""Add ``calctype="eft"`` to pyhf, which has no hook for it, by wrapping four of its functions."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import pyhf
from pyhf.infer.intervals import upper_limits

from pyhf_eft.calculator.core import EFTCalculator
from pyhf_eft.calculator.functions import one_limit, upper_limit
from pyhf_eft.workspace.histfactory import PatchSet, has_eft_modifiers

#: pyhf's own functions while they are replaced, by their module or class and their name.
_originals: dict[tuple[Any, str], Callable[..., Any]] = {}


def register() -> None:
    """Make ``calctype="eft"`` work in pyhf's ``hypotest`` and ``upper_limit``.

    ``pyhf.PatchSet.apply`` then accepts EFT modifiers too. Everything else in pyhf behaves as
    before. Calling it again does nothing, and :func:`unregister` undoes it.

    Example:
        >>> import pyhf_eft
        >>> model = pyhf.simplemodels.uncorrelated_background([12.0], [50.0], [3.0])
        >>> pyhf_eft.register()
        >>> cls = pyhf.infer.hypotest(1.0, [51, *model.config.auxdata], model, calctype="eft")
        >>> bool(0.05 < cls < 0.5)
        True
        >>> pyhf_eft.unregister()
    """
    for owner, name, replacement in (
        (pyhf.infer.utils, "create_calculator", _create_calculator),
        (upper_limits, "toms748_scan", _toms748_scan),
        (upper_limits, "linear_grid_scan", _linear_grid_scan),
        (pyhf.PatchSet, "apply", _apply),
    ):
        if (owner, name) not in _originals:
            original = _originals[owner, name] = getattr(owner, name)
            setattr(owner, name, functools.wraps(original)(replacement(original)))


def unregister() -> None:
    """Restore pyhf as it was before :func:`register`. It does nothing if that was not called.

    Example:
        >>> original = pyhf.infer.utils.create_calculator
        >>> register()
        >>> unregister()
        >>> pyhf.infer.utils.create_calculator is original
        True
    """
    while _originals:
        (owner, name), original = _originals.popitem()
        setattr(owner, name, original)


def _create_calculator(original: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(calctype: str, *args: Any, **kwargs: Any) -> Any:
        if calctype == "eft":
            return EFTCalculator(*args, **kwargs)
        return original(calctype, *args, **kwargs)

    return wrapper


def _linear_grid_scan(original: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return (upper_limit if kwargs.get("calctype") == "eft" else original)(*args, **kwargs)

    return wrapper


def _toms748_scan(original: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if kwargs.get("calctype") != "eft":
            return original(*args, **kwargs)
        call = inspect.signature(original).bind(*args, **kwargs)
        call.apply_defaults()
        given, level = call.arguments, call.arguments["level"]
        # pyhf's upper_limit does not pass its level on, so it is read from the caller's frame.
        # Wrapping upper_limit instead would miss scripts that imported it before registering.
        frame = inspect.currentframe()
        caller = frame.f_back if frame else None
        if caller and caller.f_code is upper_limits.upper_limit.__code__:
            level = caller.f_locals["level"]
        side = -1 if given["bounds_up"] <= 0 else 1
        options = {k: v for k, v in given["hypotest_kwargs"].items() if k != "calctype"}
        return_results = given["from_upper_limit_fn"]
        return one_limit(
            given["data"], given["model"], side, None, level, return_results, **options
        )

    return wrapper


def _apply(original: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Any, spec: Any, key: Any) -> Any:
        self.verify(spec)
        ours = has_eft_modifiers(self[key].apply(spec))
        return (PatchSet.apply if ours else original)(self, spec, key)

    return wrapper
