"""Functions that only compiled code calls.

``numba.njit`` would optimise each of them and make machine code of it, and do so again in every
caller above it, which takes three times as long. These stay LLVM source until a kernel needs them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import caching, codegen, compiler, cpu, registry
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

_F = TypeVar("_F", bound=Callable[..., Any])

#: Multiply-adds may fuse. Nothing else is relaxed, since the code relies on infinities and NaN.
FAST_MATH = {"contract"}


class _Source(codegen.JITCodeLibrary):
    """A library that is only ever linked into others."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Cache(caching.FunctionCache):
    """Numba's own would first import all of its compiler, which finished code does not need."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        return self._load_overload(sig, target_context)


def keep_on_disk(dispatcher: Any) -> None:
    """Keep a kernel's code in Numba's ``CACHE_DIR``, and load it without others' extensions."""
    dispatcher._cache = _Cache(dispatcher.py_func)
    dispatcher._compilation_chain_init_hook = lambda: None


def _compile(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.fastmath = False, "numpy", cpu.FastMathOptions(FAST_MATH)
    typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
    library = _Source(target.codegen(), function.__name__)
    return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library)


def compiled(function: _F) -> _F:
    """Let compiled code call this function, with positional arguments."""
    versions: dict[tuple[Any, ...], Any] = {}

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = tuple(types.unliteral(kind) for kind in arguments)
            if kinds not in versions:
                versions[kinds] = _compile(function, kinds)
            return versions[kinds].signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        version = versions[signature.args]
        context.add_linking_libs([version.library])
        return context.call_internal(builder, version.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    return function
