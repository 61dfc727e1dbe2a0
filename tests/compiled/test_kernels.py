"""What waits for compilation, and where compiled code is kept."""

import os
import subprocess
import sys

import pytest
from support import EXAMPLES

from pyhf_eft.compiled import cache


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


def test_compilation_happens_once_and_a_damaged_file_heals(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from pyhf_eft.compiled.kernels import kernel\nprint(kernel(lambda x: 2 * x)(21))\n"
    )

    def compilations():
        result = run(script, NUMBA_CACHE_DIR=tmp_path / "cache")
        assert result.stdout == "42\n"
        return result.stderr.count("is compiling")

    assert compilations() == 1
    (file,) = (tmp_path / "cache").glob("*/*/*")
    file.write_bytes(file.read_bytes()[:-100])
    assert [compilations(), compilations()] == [1, 0]


def test_a_file_that_cannot_be_written_is_done_without(tmp_path):
    folder = cache.Folder(tmp_path / "gone")
    folder.save("key", b"code")
    assert folder.load("key") is None


@pytest.mark.parametrize("fault", ["file", "link", "open to others", "foreign folder within"])
def test_a_place_that_is_not_private_is_passed_over(tmp_path, monkeypatch, fault):
    first, second = tmp_path / "first", tmp_path / "second"
    if fault == "file":
        first.touch()
    elif fault == "link":
        first.symlink_to(tmp_path)
    else:
        (first / cache._folder_name()).mkdir(parents=True)
        (first if fault == "open to others" else first / cache._folder_name()).chmod(0o777)
    monkeypatch.setattr(cache, "_parents", lambda: [first, second])
    found = cache.folder.__wrapped__().path
    assert (found.parent, found.stat().st_mode & 0o077) == (second, 0)
    monkeypatch.setattr(os, "geteuid", lambda: found.stat().st_uid + 1)
    assert cache.folder.__wrapped__() is None


def test_another_processor_has_another_folder():
    script = "from pyhf_eft.compiled import cache; print(cache._folder_name())"
    assert run("-c", script, NUMBA_CPU_NAME="generic").stdout.strip() != cache._folder_name()
