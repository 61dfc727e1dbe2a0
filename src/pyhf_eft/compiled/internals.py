"""All that we use of Numba's private parts. A new release of Numba may change any of it.

pyproject.toml therefore allows only the releases that have been tried, and
tests/compiled/test_internals.py names the part that has changed.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any, Protocol

import numba
from llvmlite import binding, ir
from numba.core import caching, cgutils, codegen, compiler, cpu, event, registry, serialize
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

from pyhf_eft.exceptions import InputError

__all__ = ["AbstractTemplate", "AttributeTemplate", "cgutils", "event", "infer_global"]

if numba.config.DISABLE_JIT:
    raise InputError("the fits need Numba's compiler, which NUMBA_DISABLE_JIT turns off; unset it")

#: Multiply-adds may fuse. Nothing else is relaxed, since the code relies on infinities and NaN.
FAST_MATH = {"contract"}
#: The option of ``numba.njit`` that leaves out all reference counting.
NO_RUNTIME = {"_nrt": False}


class Store(Protocol):
    """Where compiled code is kept between runs."""

    def load(self, key: str) -> bytes | None: ...

    def save(self, key: str, content: bytes) -> None: ...


class _Source(codegen.JITCodeLibrary):
    """A library that is only ever linked into others."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Cache(caching.NullCache):
    """Numba's own cache would first import all of its compiler, which finished code does not need.

    Its index files can also be overwritten by another process that compiles at the same time.
    """

    def __init__(self, function: Callable[..., Any], store: Store) -> None:
        self._store = store
        self._name = f"{function.__module__} {function.__qualname__} {function.__code__.co_code!r}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        content = self._store.load(f"{self._name} {signature}")
        return content and compiler.CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            # Numba also stores the LLVM source, so that other compiled code can inline it. Only
            # Python calls a kernel, and parsing the source would take most of the time to load it.
            result.library._shared_module = _names_only(result.library._get_module_for_linking())
            self._store.save(f"{self._name} {signature}", serialize.dumps(result._reduce()))


def _names_only(module: Any) -> Any:
    """Return an LLVM module that defines the same symbols, but holds none of their code."""
    names = ir.Module()
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name and not symbol.is_declaration:
            ir.GlobalVariable(names, ir.IntType(8), symbol.name).initializer = ir.IntType(8)(0)
    return binding.parse_assembly(str(names))


def keep_in(store: Store, dispatcher: Any) -> None:
    """Keep a kernel's code in a store, and load it without the extensions of other packages."""
    dispatcher._cache = _Cache(dispatcher.py_func, store)
    dispatcher._compilation_chain_init_hook = lambda: None


def only_version(dispatcher: Any) -> Any:
    """The compiled function that checks no types, if the dispatcher has just one; else None."""
    versions = list(dispatcher.overloads.values())
    return versions[0].entry_point if len(versions) == 1 else None


def compile_to_source(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """Compile a function for these types of arguments to LLVM source, and no further."""
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.fastmath = False, "numpy", cpu.FastMathOptions(FAST_MATH)
    typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
    library = _Source(target.codegen(), function.__name__)
    return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library)


def emit_call(context: Any, builder: Any, version: Any, signature: Any, values: Any) -> Any:
    """Call a result of :func:`compile_to_source` from the code that is being built."""
    context.add_linking_libs([version.library])
    return context.call_internal(builder, version.fndesc, signature, values)


def processor() -> str:
    """The processor that code is compiled for, with its features."""
    return repr(registry.cpu_target.target_context.codegen().magic_tuple())
