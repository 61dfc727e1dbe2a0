"""The manual's examples run, and print what it shows."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from support import EXAMPLES, ROOT

from pyhf_eft.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def with_blocks(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    shutil.copytree(EXAMPLES, tmp_path / "workspaces")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def run(command):
    """What a command prints, with its warnings after that."""
    command, _, target = command.partition(" > ")
    result = CliRunner().invoke(main, shlex.split(command)[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    warned = "".join(re.findall(r"^warning: .*\n(?:  .*\n)*", result.stderr, re.M))
    if target:
        Path(target).write_text(result.stdout, encoding="utf-8")
        return warned
    return result.stdout + warned


def split(text):
    """The words and the numbers of a table, whatever its spacing."""
    return re.sub(rf"{NUMBER}|[-\s]", "", text), [float(x) for x in re.findall(NUMBER, text)]


def tolerances(shown):
    """How far each number of an output may be from the one that is shown.

    Random streams may differ between versions of NumPy and SciPy. So a number may be off by three
    of the errors that its line states: its own, or else the largest one there. A stated error, and
    what is derived from a sampled number, may be off by a third.
    """
    found = []
    for line in shown.splitlines():
        errors = [float(x) for x in re.findall(rf"± ({NUMBER})", line)]
        for match in re.finditer(rf"(± )?({NUMBER})(?=( ± ({NUMBER}))?(σ)?)", line):
            is_error, value, own, sigma = match[1], abs(float(match[2])), match[4], match[5]
            if is_error or (sigma and errors):
                found.append(max(value / 3, 0.1 * bool(sigma)))
            else:
                error = float(own) if own else min(max(errors, default=0.0), 0.05 * value)
                found.append(max(3 * error, 2e-3 * value, 1e-3))
    return found


@with_blocks("console")
def test_commands(page):
    for block in blocks(page, "console"):
        for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.M):
            (words, numbers), (shown_words, shown_numbers) = split(run(command)), split(shown)
            assert words == shown_words
            for ours, theirs, error in zip(numbers, shown_numbers, tolerances(shown), strict=True):
                assert ours == pytest.approx(theirs, abs=error), command


def test_a_number_may_be_off_only_by_its_errors():
    assert tolerances("p 0.200 ± 0.003  set 10\nq 4") == pytest.approx([0.009, 0.001, 0.02, 0.008])


@with_blocks("python")
def test_python(page, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert "nan" not in capsys.readouterr().out


def test_the_script_before_and_after_its_diff():
    (diff,) = blocks(ROOT / "docs/pyhf.md", "diff")
    before, after = {}, {}
    for signs, names in ((" -", before), (" +", after)):
        exec("\n".join(line[1:] for line in diff.splitlines() if line[:1] in signs), names)
    assert (before["model"].config.poi_name, after["model"].config.poi_name) == ("mu", "cW")
    assert all(names["cls"] < 0.5 and len(names["expected"]) == 5 for names in (before, after))
    assert 0 < after["observed"] < 1.1 < before["observed"]


COMMANDS = [
    *main.commands,
    *(f"import {name}" for name in main.commands["import"].commands),
]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_examples_run_in_an_empty_folder(name):
    shutil.rmtree("workspaces")
    example = run(f"pyhf-eft {name} --help").split("Example:")[1].split("Options:")[0]
    lines = example.replace("\\\n", " ").strip().split("\n\n")[0].splitlines()
    assert f"pyhf-eft {name} " in lines[-1]
    for line in lines:
        assert "warning" not in run(line.strip())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
