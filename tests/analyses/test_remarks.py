"""Notes say what was decided. Warnings are few, and each names a parameter and what to do."""

import warnings
from dataclasses import replace

import pytest
from click.testing import CliRunner
from support import ROOT, counting, fault, gaussian, inputs, modifier

import pyhf_eft
from pyhf_eft.cli import main
from pyhf_eft.remarks import note, on_asimov_data, one_of_each, warning


def test_only_the_worst_remark_of_a_kind_is_kept():
    low, high = warning("kind", "low", "", 1.0), warning("kind", "high", "", 2.0)
    aside = on_asimov_data([warning("kind", "highest", "", 3.0), note("other", "other")])
    kept = one_of_each([*aside, low, high])
    assert list(map(str, kept)) == ["high", "On the Asimov data: other"]


def test_what_auto_decides_is_a_note_that_v_prints():
    result = pyhf_eft.interval(*fault("onesided"), expected=False)
    assert not result.warnings
    assert result.notes[0].startswith("auto chose toys for c. Non-linear nuisance parameters")
    assert result.to_dict()["notes"] == list(result.notes)
    command = ["interval", str(ROOT / "workspaces/diboson.json"), "--poi=cW", "--no-expected"]
    quiet, verbose = (CliRunner().invoke(main, command + more) for more in ([], ["-v"]))
    assert (quiet.stderr, quiet.stdout) == ("", verbose.stdout)
    assert verbose.stderr.startswith("note: auto chose asymptotic for cW.")


def test_another_method_gets_one_warning_that_names_the_parameter():
    lopsided = modifier("histosys", "tilted", {"hi_data": [6.0], "lo_data": [6.0]})
    even = modifier("histosys", "even", {"hi_data": [4.1], "lo_data": [3.9]})
    pair = inputs(counting([4], [4.0], {"c*c": 0.5}, even, lopsided))
    (text,) = pyhf_eft.interval(*pair, method="asymptotic").warnings
    assert "chiefly tilted," in text
    assert text.endswith("Use the method auto.")


def test_many_sets_share_one_warning_of_a_kind_and_exports_give_only_its_cause(tmp_path):
    terms = {"a": [1, 0], "b": [1, 0], "c": [2, 0]}
    results = pyhf_eft.interval(*inputs(gaussian([1, 0], terms)), poi="all", profile="all")
    (text,) = results.warnings
    assert text.startswith("The set of a is unbounded")
    assert text.endswith("for b, c too.")
    pyhf_eft.export.csv(results, tmp_path / "a.csv")
    exported = (tmp_path / "a.csv").read_text()
    assert "The set of b is unbounded" in exported
    assert results[0].remarks[-1].advice not in exported


def test_a_loop_of_hypotest_warns_once():
    pair = inputs(counting([4], [4.0], {"c": 0.5}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for value in (0.5, 1.0, 1.5):
            pyhf_eft.hypotest(value, *pair, method="asymptotic")
    assert len(caught) == 1


@pytest.mark.parametrize(("pvalue", "is_shown"), [(0.3, True), (0.96, False)])
def test_no_significance_is_printed_above_one_half(pvalue, is_shown):
    result = pyhf_eft.test_point(*inputs(gaussian([1], {"c": [1]})), {"c": 0.0})
    assert ("significance" in str(replace(result, pvalue=pvalue))) == is_shown
