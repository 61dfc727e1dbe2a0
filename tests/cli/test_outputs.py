"""No command destroys a file, and a failure of the system gives one message."""

import gzip
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest
import yaml
from click.testing import CliRunner
from support import EXAMPLES

import pyhf_eft
from pyhf_eft import InputError, atomic
from pyhf_eft.cli import main, outputs
from pyhf_eft.execution import progress


@pytest.fixture(autouse=True)
def _in_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))
    shutil.copy("saved/cW.json", "r.json")
    shutil.copy("paper_quadratic.json", "other.json")
    Path("link.json").symlink_to("stock.json")
    Path("paper.tex").write_text(r"\documentclass{article}")
    Path("paper.pdf").write_bytes(b"%PDF-1.5 pdfTeX")


def run(command):
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


ATTACH = "attach stock.json --sample WW --terms terms.yaml --fix mu=1"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("import combine combine/card.txt -o combine/card.txt", "an input"),
        ("import combine SR=combine/card.txt -o ./combine/../combine/card.txt", "an input"),
        (f"{ATTACH} --as-patch -o stock.json", "an input"),
        (f"{ATTACH} --as-patch -o link.json", "an input"),
        (f"{ATTACH} -o terms.yaml", "an input"),
        (f"{ATTACH} -o r.json", "a saved result by a workspace"),
        ("edit stock.json -p stock.patch.json --as-patch -o stock.patch.json", "an input"),
        ("edit paper_quadratic.json other.json -o other.json", "an input"),
        ("derive benchmarks.yaml -o diboson.json", "a workspace or measurement by a terms file"),
        ("import smefit --runcard smefit/runcard.yaml -o smefit/made_up.json", "another kind"),
        ("export r.json --csv r.json", "an input"),
        ("export --latex r.json saved/cW.json", "a saved result by"),
        ("export r.json --latex paper.tex", "another kind"),
        ("export r.json --latex t.txt --csv t.txt", "both name"),
        ("plot r.json -o paper.pdf", "another kind by a figure"),
        ("interval other.json --checkpoint x.png --plot x.png", "both name"),
        ("edit diboson.json -o saved", "it is a folder"),
    ],
)
def test_a_slip_destroys_nothing(command, cause):
    before, result = contents(), run(command)
    assert (result.exit_code, contents()) == (2, before)
    assert cause in " ".join(result.stderr.split())


@pytest.mark.parametrize(
    "command",
    [
        "edit diboson.json --keep cW -o diboson.json",
        f"{ATTACH} -o new.json.gz",
        f"{ATTACH} --as-patch -o new.json",
        "derive benchmarks.yaml -o new.json",
        "export r.json --latex new.tex --csv new.csv",
        *(f"plot r.json -o new.{ending}" for ending in ("pdf", "png", "svg", "jpg")),
    ],
)
def test_a_command_can_be_repeated(command):
    assert [run(command).exit_code for _ in range(2)] == [0, 0]


def test_every_option_that_writes_a_file_is_checked():
    def options(command):
        yield from ((command.name, one) for one in command.params if isinstance(one, click.Option))
        for child in getattr(command, "commands", {}).values():
            yield from options(child)

    unchecked = {
        option.name
        for name, option in options(main)
        if option.metavar == "FILE" and not isinstance(option, outputs.Output)
    }
    inputs = "patches labels terms rotation runcard measurement workspace prediction scaling pois"
    assert unchecked == set(inputs.split())


def test_a_second_export_keeps_what_was_added_to_the_submission():
    pytest.importorskip("hepdata_lib")
    index = Path("out/submission.yaml")
    run("export r.json --hepdata out")
    header, first, *rest = yaml.safe_load_all(index.read_text())
    Path("out/card.txt").write_text("a datacard")
    resource = {"location": "card.txt", "description": "The datacard"}
    header |= {"comment": "Our abstract", "additional_resources": [resource]}
    first |= {"location": "Figure 3", "keywords": [{"name": "cmenergies", "values": [13000]}]}
    index.write_text(yaml.safe_dump_all([header, first | {"description": "Ours"}, *rest]))
    result = run("export r.json --hepdata out")
    assert list(yaml.safe_load_all(index.read_text())) == [header, first, *rest]
    assert (result.exit_code, Path("out/card.txt").read_text()) == (0, "a datacard")
    assert "It was: Ours" in " ".join(result.stderr.split())


def test_no_file_is_replaced_unless_all_could_be_written(monkeypatch):
    before, synced = contents(), []

    def fsync(_):
        synced.append(True)
        if len(synced) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match=r"other\.json: cannot write: No space"):
        atomic.write_all({Path("r.json"): b"1", Path("other.json"): b"2"})
    assert contents() == before


def failing(*words, stdout=None, first="pass", **environment):
    """The one message of a command, in a process that runs the statement ``first`` beforehand."""
    code = f"{first}; import runpy; runpy.run_module('pyhf_eft', run_name='__main__')"
    settings = {"stdout": stdout, "stderr": subprocess.PIPE, "env": os.environ | environment}
    result = subprocess.run([sys.executable, "-B", "-c", code, *words], text=True, **settings)
    assert result.returncode in (1, 2)
    (message,) = result.stderr.splitlines()
    return message


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's /dev/full")
def test_failures_of_the_system_give_one_message(monkeypatch):
    with open("/dev/full", "w") as full:
        assert "No space left" in failing("asimov", "other.json", "--json", stdout=full)
        assert "No space left" in failing("--help", stdout=full)
    reading, writing = os.pipe()
    os.close(reading)
    assert "Broken pipe" in failing("edit", "other.json", stdout=writing)
    os.close(writing)
    assert "NUMBA_DISABLE_JIT" in failing("fit", "diboson.json", NUMBA_DISABLE_JIT="1")
    monkeypatch.setattr(pyhf_eft, "load", lambda *a, **k: bytearray(2**60))
    assert run("fit other.json").stderr.startswith("error: out of memory")


def test_an_export_to_a_full_disk_gives_one_message():
    pytest.importorskip("resource")
    pytest.importorskip("hepdata_lib")
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    before = contents()
    message = failing("export", "r.json", "--hepdata", "out", first=limited)
    assert ("cannot write" in message, contents()) == (True, before)


def test_too_many_coefficients_are_refused_at_once():
    terms = {f"c{i}": 1.0 for i in range(8000)}
    loaded = pyhf_eft.load({"observed": [1], "sm": [1], "errors": [1], "terms": terms})
    with pytest.raises(InputError, match=r"above the limit.*--keep"):
        loaded.model()


def test_saved_results_and_labels_as_people_save_them():
    Path("r.json.gz").write_bytes(gzip.compress(Path("r.json").read_text().encode("utf-16")))
    labels = "cW:\u00a0{label: 'cΛ² $c_{\\text{W}}Λ²é$', unit: 'TeV\u202f'}\n"
    Path("l.yaml.gz").write_bytes(gzip.compress(labels.encode()))
    assert run("export r.json.gz --labels l.yaml.gz --latex t.tex").stderr == ""
    text = Path("t.tex").read_text(encoding="ascii")
    assert r"{c\ensuremath{\Lambda}\ensuremath{{}^{2}} $c_{\text{W}}" in text
    assert r"\textrm{\'{e}}$} [TeV ]" in text
    assert r"\providecommand{\text}" in text
    Path("l.yaml").write_text("cw: $c_W$\nctG: $c_{tG}$")
    message = run("export r.json --labels l.yaml --latex t.tex").stderr
    assert message.count("warning") == 1
    assert "a label for 'cw' but none for 'cW'" in message


def test_progress_in_a_log_is_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_DELAY", 0.0)
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0.0)
    shown = progress.Progress(True)
    assert list(shown.each("sets", ["a", "b", "c"], "sets")) == ["a", "b", "c"]
    with shown.stage("region", 50):
        shown.advance(3)
    assert capsys.readouterr().err.splitlines() == [
        "sets: 1 of 3 sets done, 00:00 so far",
        "sets: 2 of 3 sets done, 00:00 so far, about 00:00 left",
        "sets: 3 of 3 sets done, 00:00 so far",
        "region: 00:00 so far",
    ]
