import json
import sys

import click
import pytest
from click.testing import CliRunner
from support import EXAMPLES, ROOT, counting, gaussian, sample, shared, smefit_pair, workspace

import pyhf_eft
from pyhf_eft.cli import main

DIBOSON, PAPER = EXAMPLES / "diboson.json", EXAMPLES / "paper_linear_plus_quadratic.json"
PAIR = EXAMPLES / "paper_linear_by_quadratic.json"
FAULTS = ROOT / "tests/faults"


def run(*arguments, spec=None):
    return CliRunner().invoke(
        main, list(map(str, arguments)), spec and json.dumps(spec), catch_exceptions=False
    )


def document(*arguments, spec=None):
    result = run(*arguments, "--json", spec=spec)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_interval_gives_every_coefficient_at_every_level():
    results = document("interval", DIBOSON, "--cl", 0.68, "--cl", 0.95, "--no-expected")["results"]
    assert [(r["poi"], r["cl"]) for r in results] == [
        (c, cl) for c in ("cHWB", "cW", "fT0") for cl in (0.68, 0.95)
    ]
    assert {"best_fit", "intervals", "wilks_intervals", "warnings"} < results[3].keys()
    assert (
        len(results[3]["intervals"]),
        results[3]["sm"]["pvalue"] < 0.05,
        results[3]["sm"]["q"] > 3,
    ) == (2, True, True)


def test_the_keys_of_the_other_commands():
    assert {"q", "pvalue", "pvalue_error", "wilks_pvalue", "cls"} < document(
        "test", PAPER, "--at", "c=1"
    ).keys()
    limit = document("limit", PAPER, "--cl", 0.9)
    assert (
        limit["observed"]["lower"] < 0 < limit["observed"]["upper"],
        len(limit["expected"]),
    ) == (True, 5)
    constants = document("asimov", PAPER)
    assert [
        constants[key] for key in ("L", "N", "rho", "sigma_c2", "sigma_c2_scan")
    ] == pytest.approx([1.7436, 4, 0.5162, 0.25, 0.25], abs=1e-4)
    rows = document("coverage", PAPER, "--at", "c=-1:1:3", "--toys", 100, "--seed", 1)["results"]
    assert [row["point"] for row in rows] == [{"c": -1}, {"c": 0}, {"c": 1}]
    assert {"toys", "failed", "coverage", "corrected_coverage", "wilks_coverage", "error"} < rows[
        0
    ].keys()
    assert document("region", PAIR)["contours"][0]["islands"][0]["outline"]


def test_standard_input_blind_linear_and_wilks():
    spec = gaussian([5.0], {"c": 1.0, "c*c": 1.0})
    (result,) = document("interval", "-", "--blind", "--linear", "--method", "wilks", spec=spec)[
        "results"
    ]
    assert result["intervals"] == [pytest.approx([-1.96, 1.96], abs=1e-4)]


def test_warnings_go_to_standard_error_once():
    result = run(
        "interval", "-", "--json", "--cl", 0.9, "--cl", 0.95, spec=gaussian([1.0], {"c": 0.0})
    )
    assert json.loads(result.stdout)["results"][0]["intervals"] == [[None, None]]
    assert result.stderr.count("do not depend on c") == 1


def test_the_published_main_job():
    files = shared("data/cms_ttgamma/cms-ttg-2l.json"), "-p", shared("cases/ttgamma.patch.json")
    result = run("interval", *files, "--method", "asymptotic")
    assert "[-0.554, 0.585]  [-0.424, 0.515]  [-0.547, 0.577]" in result.stdout
    assert "ctG" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["interval", "missing.json"], "missing.json: cannot read"),
        (["interval", DIBOSON, "--cl", "95"], "between 0 and 1"),
        (["interval", DIBOSON, "--cl", "nan"], "between 0 and 1"),
        (["interval", DIBOSON, "--poi", "cw"], "did you mean 'cW'"),
        (["interval", DIBOSON, "--measurement", "x"], "unknown measurement"),
        (["interval", DIBOSON, "-p", PAPER], "neither a JSON Patch"),
        (["interval", DIBOSON, "--plot", "x.docx"], "plot format"),
        (["test", DIBOSON, "--at", "cW"], "write NAME=VALUE"),
        (["test", DIBOSON, "--at", "cW=inf"], "not a finite number"),
        (["test", DIBOSON, "--at", "cW=1", "--at", "cW=2"], "given twice"),
        (["limit", DIBOSON, "--test-stat", "qtilde"], "along one line"),
        (["limit", PAIR], "name one among c1, c2"),
        (["region", DIBOSON], "exactly two"),
        (["coverage", DIBOSON, "--at", "cW=0:1:1.5"], "steps must be whole"),
        (["coverage", DIBOSON, "--at", "cW=0", "--toys", "0"], "toys must be"),
        (["interval", PAPER, "--floor", "0.1"], "--floor is for workspaces"),
        (["interval", DIBOSON, "--floor", "nan"], "--floor must be a finite"),
        (["interval", DIBOSON, "--expected", "--no-expected"], "contradict"),
        (["edit", DIBOSON, "--fix", "smeft=1"], "unknown parameter 'smeft'"),
        (["import", "smefit", PAPER], "in pairs"),
        (["import", "eft2obs", PAPER], "give either"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_a_failed_computation_exits_with_1():
    spec = workspace([0], sample("s", [1.0], {"name": "c*c", "type": "eftterm", "data": None}))
    result = run("test", "-", "--at", "c=0", "--method", "asymptotic", spec=spec)
    assert (result.exit_code, "bin SR[0]" in result.stderr) == (1, True)


@pytest.mark.parametrize(
    "arguments",
    [
        ["interval", PAPER],
        [
            "interval",
            PAIR,
            "--profile",
            "all",
            "--individual",
            "--no-expected",
            "--precision",
            0.008,
        ],
        ["test", PAPER, "--at", "c=1"],
        ["limit", PAPER],
        ["asimov", PAPER],
        ["region", PAIR],
        ["coverage", PAPER, "--at", "c=0", "--toys", 100],
        ["inspect", PAIR],
    ],
    ids=lambda arguments: arguments[0],
)
def test_each_command_plots(tmp_path, arguments):
    pytest.importorskip("matplotlib")
    assert run(*arguments, "--plot", tmp_path / "plot.png").exit_code == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_only_plots_fail_and_before_computing(monkeypatch):
    for name in {"matplotlib", *(name for name in sys.modules if name.startswith("matplotlib."))}:
        monkeypatch.setitem(sys.modules, name, None)
    assert run("interval", PAPER).exit_code == 0
    result = run("interval", "not even read.json", "--plot", "x.png")
    assert (result.exit_code, "pip install 'pyhf-eft[plot]'" in result.stderr) == (2, True)


def test_importing(tmp_path):
    out = tmp_path / "out.json"
    assert run("import", "smefit", *smefit_pair("ATLAS_tttt_13TeV_2023"), "-o", out).exit_code == 0
    (result,) = document("interval", out, "--poi", "Ott1")["results"]
    assert (len(result["intervals"]), len(result["wilks_intervals"])) == (2, 1)
    scaling = shared("data/eft2obs/scalings/CMS_2019_I1744604_d13-x01-y01.json")
    pyhf_eft.save(counting([9, 9], [9.0, 9.0], {"x": 0.1}, poi="x"), out)
    arguments = (
        "--workspace",
        out,
        "--sample",
        "sm",
        "--bins",
        "SR=pt_t_bin_1,pt_t_bin_0",
        "--name",
        "top",
    )
    assert (
        "ctwre"
        in pyhf_eft.load(
            json.loads(run("import", "eft2obs", scaling, *arguments).stdout)
        ).coefficients
    )


def single_valued_options(group=main, path=()):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from single_valued_options(command, (*path, name))
        for option in command.params:
            if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                yield [*path, name], option.opts[0], option.opts[-1]


def test_no_repeat_of_an_option_is_ignored():
    cases = list(single_valued_options())
    assert (["limit"], "--poi", "--poi") in cases
    for command, short, long in cases:
        result = run(*command, PAPER, short, "1", f"{long}=2")
        assert result.stderr == f"error: {long} is given 2 times, but takes one value\n"
        assert result.exit_code == 2


def test_attach_takes_every_channel_and_says_which_got_terms(tmp_path):
    spec = workspace([9], sample("s", [9.0]))
    for key in ("channels", "observations"):
        spec[key] = [{**spec[key][0], "name": name} for name in "ABC"]
    (tmp_path / "terms.csv").write_text("cW,0.5\n")
    options = "--sample", "s", "--terms", tmp_path / "terms.csv", "--units", "relative"
    result = run("attach", "-", *options, "--channel", "A", "--channel", "B", spec=spec)
    model = pyhf_eft.load(json.loads(result.stdout)).model()
    assert model.expected_data([2.0]).tolist() == [18, 18, 9]
    assert "s got terms in A, B, and none in C" in result.stderr


def test_independent_files():
    files = FAULTS / "combine_a.json", FAULTS / "combine_b.json"
    shared_, separate = run("inspect", *files), run("inspect", *files, "--independent")
    assert ("4 parameters" in shared_.stdout, ": sys." in shared_.stderr) == (True, True)
    assert ("5 parameters" in separate.stdout, ": sys." in separate.stderr) == (True, False)


def test_a_floor_lifts_a_negative_yield():
    def test(sm, *options):
        spec = counting([12, 0], [10.0, sm], {"c": [0.3, 0.0]})
        return document("test", "-", "--at", "c=1", "--method", "wilks", *options, spec=spec)

    assert test(-0.001, "--floor", 1e-6)["q"] == pytest.approx(test(1e-6)["q"])


@pytest.mark.parametrize("option", ["--toys", "--checkpoint"])
def test_options_for_toys_warn_under_another_method(tmp_path, monkeypatch, option):
    monkeypatch.chdir(tmp_path)
    result = run("test", PAPER, "--at", "c=1", "--method", "asymptotic", option, 100)
    assert (result.exit_code, f"so it ignores {option}." in result.stderr) == (0, True)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "resumes"),
    [
        (["test", "--checkpoint", "x"], False),
        (["test", "--method", "toys"], False),
        (["test", "--method", "toys", "--checkpoint", "x"], True),
        (["coverage", "--checkpoint", "x"], True),
    ],
)
def test_ctrl_c_promises_a_resume_only_if_there_is_one(tmp_path, monkeypatch, arguments, resumes):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pyhf_eft.cli.job.Job.report", interrupt)
    result = run(*arguments, PAPER, "--at", "c=1")
    assert (result.exit_code, "resumes" in result.stderr) == (130, resumes)
