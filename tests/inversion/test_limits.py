"""CLs limits under systematics on the terms, and scans that meet plateaus."""

import math

import numpy as np
import pyhf
import pytest
from pyhf.infer.intervals.upper_limits import upper_limit
from support import ROOT, case, counting, fault, gaussian, inputs, modifier

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.inversion import line_scan

WHOLE_LINE = ((-math.inf, math.inf),)


def uppers(result):
    """Observed, median and +1σ."""
    return [result.observed.upper, result.expected[2].upper, result.expected[3].upper]


#: The references are limits from 60,000 toys with fits on a grid.
@pytest.mark.parametrize(
    ("name", "reference", "tolerance", "warns"),
    [
        ("cls_scaled_sample", [0.896, 0.889, 1.063], 0.02, False),
        ("cls_template", [0.885, 0.90, 1.2], 0.05, True),
    ],
)
def test_limits_under_a_systematic_on_the_terms(name, reference, tolerance, warns):
    result = pyhf_eft.limit(*fault(name), method="asymptotic")
    assert uppers(result) == pytest.approx(reference, rel=tolerance)
    assert any("systematics on the terms" in note for note in result.warnings) == warns


def test_the_calculator_and_the_test_agree_with_the_limit():
    data, model = fault("cls_scaled_sample")
    observed, median, _ = uppers(pyhf_eft.limit(data, model))
    assert pyhf_eft.test_point(data, model, {"c": observed}).cls == pytest.approx(0.05, abs=1e-4)
    assert pyhf_eft.hypotest(observed, data, model) == pytest.approx(0.05, abs=1e-4)
    expected = pyhf_eft.hypotest(median, data, model, return_expected=True)[1]
    assert expected == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"at": {"a": 0.7, "b": 0.7}}, {"at": {"a": 1}, "profile": "b"}]
)
def test_clb_of_several_coefficients_against_toys(options):
    sm = np.array([3000.0, 900.0, 300.0])
    terms = {
        "a": [0.01, 0.02, 0],
        "a*a": [0, 0.05, 0.3],
        "b*b": [0.1, 0.05, 0],
        "a*b": [0, 0.02, 0],
    }
    theory = modifier(
        "histosys", "th", {"hi_data": sm * [1, 1.1, 1.2], "lo_data": sm * [1, 0.9, 0.8]}
    )
    pair = inputs(counting([3000, 910, 305], sm, terms, theory, poi="a"))
    ours, toys = (
        pyhf_eft.test_point(*pair, **options, method=method).clb
        for method in ("asymptotic", Method("toys", toys=4000))
    )
    assert ours == pytest.approx(toys, abs=0.03)


def test_limits_are_unbounded_where_a_systematic_can_undo_the_terms():
    result = pyhf_eft.limit(*fault("cls_unbounded"))
    assert result.observed.upper == result.asimov.upper == result.expected[2].upper == math.inf
    assert "observed limit of c is unbounded" in result.warnings[0]


def test_an_unbounded_line_above_the_median_is_only_noted():
    result = pyhf_eft.limit(*fault("cls_template"), test_stat="qtilde")
    assert [line.upper == math.inf for line in result.expected] == [False] * 4 + [True]
    assert "The +2σ limit of c is unbounded below and above." in result.notes
    assert not result.warnings


@pytest.mark.parametrize("pair", [lambda: fault("free_normalisation"), lambda: case("2Ljets")])
def test_a_plateau_below_the_critical_value_is_unbounded(pair):
    assert pyhf_eft.interval(*pair(), expected=False).intervals == WHOLE_LINE


@pytest.mark.parametrize("pair", [lambda: fault("limit_far_out"), lambda: case("sbottom_B")])
def test_limits_whose_band_reaches_far_out(pair):
    result = pyhf_eft.limit(*pair())
    assert math.isfinite(result.expected[0].upper)
    assert result.expected[4].upper == math.inf


def test_inspect_follows_the_fits_where_the_gaussian_limit_fails():
    data, model = case("sbottom_B")
    (expected,) = pyhf_eft.interval(data, model, method="wilks", blind=True).intervals
    assert pyhf_eft.inspect(model).coefficients[0].sensitivity == pytest.approx(expected, rel=0.03)


def test_a_start_value_does_not_move_the_asimov_data():
    moved, plain = (
        np.array(pyhf_eft.interval(*fault(name), poi="cA", blind=True).intervals)
        for name in ("start_value", "plain")
    )
    assert moved == pytest.approx(plain, abs=1e-3)
    assert plain == pytest.approx(np.array([[-2.79, 1.39]]), abs=0.01)


def test_pyhfs_scans_on_the_negative_side_and_with_every_flag():
    data, model = fault("plain")
    both = pyhf_eft.limit(data, model).observed
    pyhf_eft.register()
    scan = pyhf.infer.intervals.upper_limits.toms748_scan
    found = scan(data, model, -10, 0, from_upper_limit_fn=True, calctype="eft")
    assert found[0] == pytest.approx(both.lower, abs=1e-3)
    flags = {"return_results": True, "return_tail_probs": True, "calctype": "eft"}
    observed, _, (values, results) = upper_limit(data, model, **flags)
    assert observed == pytest.approx(both.upper, abs=1e-3)
    _, tails = pyhf.infer.hypotest(values[-2], data, model, return_tail_probs=True, calctype="eft")
    assert np.array(results[-2][1]) == pytest.approx(np.array(tails))


def test_clipped_yields_are_not_called_negative():
    path = ROOT / "tests/faults/clipped.json"
    for options, warns in (({}, True), ({"clip_sample_data": 0.0}, False)):
        notes = pyhf_eft.interval(*inputs(path, **options)).notes
        assert any("negative" in note for note in notes) == warns


def test_a_negative_sm_yield_is_named_with_the_remedy():
    spec = counting([10, 0], [10.0, -0.001], {"c": [0.1, 0.0]})
    with pytest.raises(pyhf_eft.EFTError, match=r"SR\[1\].*--floor"):
        pyhf_eft.interval(*inputs(spec))
    floored, alone = (
        np.array(pyhf_eft.interval(*pair).intervals)
        for pair in (inputs(spec, clip_bin_data=0.0), inputs(counting([10], [10.0], {"c": 0.1})))
    )
    assert floored == pytest.approx(alone, abs=1e-3)


def test_a_scan_that_stops_at_its_node_limit_warns(monkeypatch):
    pair = inputs(gaussian([1.0, 0.5], {"c": [1, 0], "c*c": [0, 1]}))
    assert not pyhf_eft.interval(*pair).warnings
    monkeypatch.setattr(line_scan, "_MAX_NODES", 8)
    for function in (pyhf_eft.interval, pyhf_eft.limit):
        assert any("stopped at its limit" in note for note in function(*pair).warnings)
