"""The power at the ends of a set, and the goodness of fit by toys."""

import numpy as np
import pytest
import yaml
from scipy import special, stats
from support import counting, fault, gaussian, inputs, said

import pyhf_eft
from pyhf_eft import Method, export


@pytest.mark.parametrize("method", ["asymptotic", "wilks", Method("toys", toys=16_000)])
@pytest.mark.parametrize("bounds", [{}, {"bounds": {"c": [-50, 50]}}])
def test_the_power_of_a_linear_coefficient(method, bounds):
    spec = pyhf_eft.build.configure(gaussian([1.5], {"c": [1.0]}), **bounds)
    result = pyhf_eft.interval(*inputs(spec), method=method, expected=False)
    ends = np.array(result.intervals[0])
    expected = special.ndtr(ends - 1.95996) + special.ndtr(-ends - 1.95996)
    assert result.power[0] == pytest.approx(expected, abs=0.03 if result.errors[0][0] else 1e-4)
    assert "low power" not in str(result)


def test_an_end_that_is_no_crossing_has_no_power():
    spec = pyhf_eft.build.configure(gaussian([0.5], {"c": [1.0]}), bounds={"c": [0, 50]})
    document = pyhf_eft.interval(*inputs(spec)).to_dict()
    assert document["power"][0][0] is None
    assert document["power"][0][1] > 0.5
    assert pyhf_eft.load_result(document).to_dict() == document


def test_a_set_without_power_is_marked_and_gets_no_advice():
    result = pyhf_eft.interval(*fault("no_power"), poi="a", profile="b", expected=False)
    assert result.power[0] == pytest.approx((0.05, 0.05), abs=0.02)
    assert "low power" in str(result)
    assert not result.warnings


def test_a_sampled_critical_value_is_exported_as_approximate(tmp_path):
    pytest.importorskip("hepdata_lib")
    pair = inputs(gaussian([0.5], {"c": [1.0]}))
    for method, kinds in (("asymptotic", {"exact"}), ("toys", {"approximate", "measured"})):
        export.hepdata(pyhf_eft.interval(*pair, method=method, expected=False), tmp_path / method)
        table = yaml.safe_load((tmp_path / method / "likelihood_scans.yaml").read_text())
        assert {cell["value"] for cell in table["dependent_variables"][-1]["values"]} == kinds


@pytest.mark.parametrize("method", ["toys", "auto"])
def test_the_goodness_of_fit_by_toys_is_the_exact_sum(method):
    """The coefficient fits the first bin exactly, so only the second one can fit badly."""
    spec = counting([40, 3], [40.0, 0.8], {"c": [0.1, 0.0]})
    result = pyhf_eft.fit(*inputs(spec), method=Method(method, toys=4000))
    test = result.goodness_of_fit
    assert abs(test.pvalue - stats.poisson.sf(2, 0.8)) < 3 * test.pvalue_error < 0.011
    assert result.method_used == "toys"
    assert not result.warnings
    assert said(pyhf_eft.fit(*inputs(spec), method="asymptotic"), "method auto")


def test_a_fit_that_no_toy_is_as_bad_as_has_a_bound():
    result = pyhf_eft.fit(*inputs(gaussian([0.0, 9.0], {"c": [1, 0]})), method="toys")
    assert result.goodness_of_fit.pvalue_is_bound
    assert "< 0.0015  toys" in str(result)
