"""What waits for compilation, and where compiled code is kept."""

import os
import subprocess
import sys

import pytest
from support import EXAMPLES

from pyhf_eft.compiled import kernels


def run(*arguments, **environment):
    call = [sys.executable, *map(str, arguments)]
    settings = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(call, env=settings, capture_output=True, text=True, check=True)


@pytest.mark.parametrize(
    "arguments",
    [["interval", "--help"], ["interval", EXAMPLES / "paper_linear_plus_quadratic.json"]],
)
def test_help_and_exact_gaussian_cases_need_no_compiler(arguments):
    imported = run("-X", "importtime", "-m", "pyhf_eft", *arguments).stderr
    assert "pyhf_eft.cli" in imported
    assert "numba" not in imported


def test_compilation_is_announced_and_happens_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from pyhf_eft.compiled.kernels import kernel\nprint(kernel(lambda x: 2 * x)(21))\n"
    )
    first, second = (run(script, NUMBA_CACHE_DIR=tmp_path / "cache") for _ in range(2))
    assert first.stdout == second.stdout == "42\n"
    assert first.stderr.count("is compiling") == 1
    assert not second.stderr


def test_the_cache_moves_on_from_a_place_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(kernels, "_PACKAGE", tmp_path / "file")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert kernels._cache_folder.__wrapped__().parent == tmp_path / "home" / "pyhf-eft"
