"""The private parts of Numba that we use are in one file, and are still what we take them for."""

import inspect
import re
from importlib import metadata
from pathlib import Path

import numba
import pytest
from numba.core import base, caching, codegen, compiler, dispatcher
from packaging.requirements import Requirement

import pyhf_eft

ADVICE = f"Numba {numba.__version__} has changed this; mend src/pyhf_eft/compiled/internals.py"


def test_no_other_file_uses_them():
    private = re.compile(r"numba\.core|numba\.config\.[A-Z_]+ =|_nrt|dispatcher\._|\.entry_point")
    files = Path(pyhf_eft.__file__).parent.rglob("*.py")
    assert {path.name for path in files if private.search(path.read_text("utf-8"))} == {
        "internals.py"
    }


@pytest.mark.parametrize(
    ("owner", "name", "arguments"),
    [
        (codegen.JITCodeLibrary, "_optimize_final_module", "self"),
        (codegen.JITCodeLibrary, "_finalize_final_module", "self"),
        (codegen.JITCodeLibrary, "_get_module_for_linking", "self"),
        (codegen.JITCPUCodegen, "magic_tuple", "self"),
        (caching.NullCache, "load_overload", "self sig target_context"),
        (caching.NullCache, "save_overload", "self sig cres"),
        (compiler.CompileResult, "_reduce", "self"),
        (compiler.CompileResult, "_rebuild", "target_context libdata fndesc"),
        (
            compiler,
            "compile_extra",
            "typingctx targetctx func args return_type flags locals library",
        ),
        (dispatcher.Dispatcher, "_compilation_chain_init_hook", "self"),
        (base.BaseContext, "call_internal", "self builder fndesc sig args"),
        (base.BaseContext, "add_linking_libs", "self libs"),
    ],
)
def test_a_private_function_has_its_arguments(owner, name, arguments):
    assert hasattr(owner, name), ADVICE
    found = list(inspect.signature(getattr(owner, name)).parameters)
    assert found[: len(arguments.split())] == arguments.split(), ADVICE


def test_the_private_attributes_are_there():
    assert isinstance(numba.njit(lambda: 0)._cache, caching.NullCache), ADVICE
    flags = (
        "no_compile",
        "no_cpython_wrapper",
        "no_cfunc_wrapper",
        "nrt",
        "error_model",
        "fastmath",
    )
    assert all(hasattr(compiler.Flags(), flag) for flag in flags), ADVICE
    library = inspect.getsource(codegen.CPUCodeLibrary)
    assert "self._finalized = True" in library, ADVICE
    assert "return self._shared_module" in library, ADVICE


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_later_releases_are_kept_out(name):
    (needed,) = (r for r in map(Requirement, metadata.requires("pyhf-eft")) if r.name == name)
    assert metadata.version(name) in needed.specifier
    assert "99" not in needed.specifier
