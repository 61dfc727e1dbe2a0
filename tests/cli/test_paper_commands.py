import json
import shlex
from pathlib import Path

import pyhf
import pytest
from click.testing import CliRunner
from support import EXAMPLES, gaussian

import pyhf_eft
from pyhf_eft.cli import main

BREAKDOWN = "--stat-only --at-nominal --fix qcd_scale=0.5 --drop-bins 'SR[3]'"


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock = pyhf_eft.build.configure(EXAMPLES / "stock.json", fix={"mu": 1})
    pyhf_eft.save(pyhf_eft.build.attach(stock, "WW", EXAMPLES / "terms.yaml"), "eft.json")
    terms = {"a": [1, 0, 0], "b": [1, 1, 0], "c": [1, 0, 1]}
    pyhf_eft.save(gaussian([1, 2, 3], terms, poi="a"), "abc.json")


def run(command, **options):
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False, **options)


def document(command):
    result = run(f"{command} --json")
    assert result.exit_code == 0, result.stderr
    found = json.loads(result.stdout, parse_constant=pytest.fail)
    return found["results"][0] if command.startswith("interval") else found


@pytest.mark.parametrize(
    "command", ["interval", "test --at cW=0.1", "limit --no-expected", "asimov", "fit", "inspect"]
)
def test_a_breakdown_is_the_edited_file_and_is_recorded(command):
    assert run(f"edit eft.json {BREAKDOWN} -o edited.json").exit_code == 0
    direct, edited = document(f"{command} eft.json {BREAKDOWN}"), document(f"{command} edited.json")
    assert direct["changes"] == ["stat. only", "fixed qcd_scale=0.5", "without SR[3]"]
    assert direct == edited != document(f"{command} eft.json")


def test_a_fixed_coefficient_is_neither_tested_nor_profiled():
    result = document("interval abc.json --fix b=0.5 --profile all")
    # With c from the third bin, a = 1 - b - c.
    assert (result["profiled"], result["best_fit"]) == (["c"], pytest.approx(-2.5))
    assert "\nb " not in run("interval abc.json --fix b").stdout
    assert document("interval abc.json --poi a --fix '*' --profile all")["profiled"] == []


def test_from_saved_results_to_a_figure_and_tables():
    pytest.importorskip("matplotlib")
    for name, command in {"fit": "fit eft.json", "impacts": "impacts eft.json --only q*"}.items():
        Path(f"{name}.json").write_text(json.dumps(document(command)))
        assert run(f"plot {name}.json -o {name}.png").exit_code == 0
        assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert run("export fit.json impacts.json --csv a.csv").exit_code == 0
    assert "Impacts," in Path("a.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", ["interval abc.json", "fit abc.json", "test abc.json --at a=1"])
def test_a_result_is_saved_while_it_is_printed_and_can_be_shown_again(command):
    printed = run(f"{command} --name ee -o saved.json").stdout
    assert "ee" in printed.splitlines()[0]
    assert run("show saved.json").stdout == printed
    assert Path("saved.json").read_text() == run(f"{command} --name ee --json").stdout


def test_names_tell_results_apart_in_one_table_and_one_figure():
    pytest.importorskip("matplotlib")
    for name in ("ee", "both"):
        assert run(f"interval abc.json --poi a --name {name} -o {name}.json").exit_code == 0
    rows = run("show ee.json both.json").stdout.splitlines()[3:5]
    assert [row.split()[:3] for row in rows] == [["a", "95%", "ee"], ["a", "95%", "both"]]
    assert run("plot ee.json both.json -o a.svg").exit_code == 0
    assert run("export ee.json both.json --latex a.tex").exit_code == 0
    assert all("both" in Path(name).read_text() for name in ("a.svg", "a.tex"))


def test_a_set_that_is_both_individual_and_profiled_is_drawn():
    pytest.importorskip("matplotlib")
    command = "interval - --profile all --individual --plot a.svg"
    assert run(command, input=json.dumps(gaussian([1.0], {"c": 1.0}))).exit_code == 0


def test_saved_warnings_are_shown_again():
    saved = run("interval - --json", input=json.dumps(gaussian([1.0], {"c": 0.0}))).stdout
    assert "do not depend on c" in run("export - --latex a.tex", input=saved).stderr


@pytest.mark.parametrize("command", ["fit eft.json --drop-bins 'SR[0]'", "fit absent" + "x" * 99])
def test_output_fits_the_terminal(command):
    result = run(command, env={"COLUMNS": "40"})
    assert 0 < max(map(len, result.output.splitlines())) <= 40


def test_examples_never_replace_a_file():
    assert run("example terms -o here").stdout.strip() == str(Path("here/terms.yaml"))
    assert Path("here/terms.yaml").read_bytes() == (EXAMPLES / "terms.yaml").read_bytes()
    Path("here/terms.yaml").write_text("mine")
    assert "terms.yaml differs" in run("example -o here").stderr
    assert Path("here/terms.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("interval abc.json --poi a --fix a", "--fix holds a"),
        ("limit abc.json --fix 'a*'", "--fix holds a"),
        ("test abc.json --at a=1 --profile b --fix b=1", "--fix holds b"),
        ("interval abc.json --fix '*'", "every coefficient is fixed"),
        ("interval eft.json --fix 'jes*'", "unknown parameter 'jes*'"),
        ("interval eft.json --drop-bins 'SR[4]'", "unknown bin 'SR[4]'"),
        ("interval eft.json --no-wilks", "give --plot FILE too"),
        ("impacts eft.json --group MC", "write NAME=PATTERN"),
        ("export eft.json", "give --latex"),
        ("export eft.json --csv a.csv", "eft.json: this is no result"),
        ("example dibosn", "did you mean 'diboson.json'"),
    ],
)
def test_bad_input(command, message):
    result = run(command)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_result_knows_how_its_model_was_changed():
    run(
        "attach eft.json --sample top --terms - --units relative --fix mu=1 -o both.json",
        input="c: 1",
    )
    assert run(f"edit eft.json --linear {BREAKDOWN} -o edited.json").exit_code == 0
    by_flags = document(f"asimov eft.json --linear {BREAKDOWN}")["changes"]
    expected = {"linear terms", "stat. only", "fixed qcd_scale=0.5", "without SR[3]"}
    assert set(document("asimov edited.json")["changes"]) == set(by_flags) == expected
    assert document("inspect both.json --floor 0")["changes"] == ["floor 0"]
    stock = pyhf_eft.build.configure(EXAMPLES / "stock.json", stat_only=True)
    assert pyhf.Workspace(dict(stock)).model().config.poi_name == "mu"
    model = pyhf_eft.Workspace.build(stock.model(), stock.data(stock.model())).model()
    assert pyhf_eft.fit(stock.data(model), model).changes == ("stat. only at the best fit",)
    linear = pyhf_eft.build.keep("abc.json", linear=True)
    assert pyhf_eft.interval([1, 2, 3], linear.model()).changes == ("linear terms",)
