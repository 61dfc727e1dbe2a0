"""Functions that only compiled code calls.

``numba.njit`` would optimise each of them and make machine code of it, and do so again in every
caller above it, which takes three times as long. These stay LLVM source until a kernel needs them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.extending import lower_builtin

from pyhf_eft.compiled.internals import AbstractTemplate, compile_to_source, emit_call, infer_global

_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Let compiled code call this function, with positional arguments."""
    versions: dict[tuple[Any, ...], Any] = {}

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = tuple(types.unliteral(kind) for kind in arguments)
            if kinds not in versions:
                versions[kinds] = compile_to_source(function, kinds)
            return versions[kinds].signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_call(context, builder, versions[signature.args], signature, values)

    infer_global(function, types.Function(Typing))
    return function
