import json

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, counting, gaussian, inputs, published, reference, shared, smefit_pair

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.distributions import LinearByQuadratic, QuadraticByQuadratic
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.mean_shift import mean_shift


@pytest.mark.parametrize("row", reference("pairs"))
def test_pairs_reference(row):
    result = pyhf_eft.test_point(
        *inputs(shared(f"cases/{row['file']}")), row["at"], profile=row["profile"]
    )
    assert result.q == pytest.approx(row["q"], abs=1e-5)
    assert result.pvalue == pytest.approx(
        row["pvalue"], abs=4 * np.hypot(row["error"], result.pvalue_error)
    )
    assert result.distribution == "surface"


def test_two_coefficients_as_in_the_paper():
    data, model = inputs(EXAMPLES / "paper_quadratic_by_quadratic.json")
    constants = pyhf_eft.asimov(data, model, poi=["c1", "c2"])
    assert (constants.kind, constants.distribution) == ("quadratic x quadratic", "wedge")
    assert (*constants.N, constants.rho) == pytest.approx(
        (np.sqrt(0.26), np.sqrt(0.32), 0.83205), abs=1e-5
    )
    result = pyhf_eft.test_point(data, model, {"c1": 1.0, "c2": 0.5})
    wedge = QuadraticByQuadratic(
        rho=constants.rho, kappa1=constants.N[0], kappa2=constants.N[1] / 4
    )
    assert (result.pvalue, result.clb) == pytest.approx(
        (wedge.sf(result.q), wedge.under_sm().sf(result.q))
    )
    data, model = inputs(EXAMPLES / "paper_linear_by_quadratic.json")
    constants = pyhf_eft.asimov(data, model, poi=["c1", "c2"])
    result = pyhf_eft.test_point(data, model, {"c2": 1.2, "c1": -2.0})
    plane = LinearByQuadratic(rho=constants.rho, kappa=1.44 * constants.N[1])
    assert (result.pvalue, result.distribution) == (pytest.approx(plane.sf(result.q)), "half-plane")


def test_a_tiny_cross_term_is_not_dropped():
    spec = gaussian([1, 1, 1], {"a*a": [1, 0, 0], "b*b": [0, 1, 0], "a*b": [0, 0, 1e-9]})
    assert pyhf_eft.test_point(*inputs(spec), {"a": 0, "b": 0}).distribution == "surface"
    assert pyhf_eft.asimov(*inputs(spec), poi=["a", "b"]).kind == "general"


def test_flat_directions_lower_the_degrees_of_freedom():
    spec = gaussian([2.0, 1.0], {"a": [1, 0], "b": [0, 1], "c": [1, 1], "d": [0, 0]})
    result = pyhf_eft.test_point(*inputs(spec), dict.fromkeys("abcd", 0.0))
    assert (result.q, result.pvalue, result.wilks_pvalue) == pytest.approx(
        (5, stats.chi2.sf(5, 2), stats.chi2.sf(5, 4))
    )
    assert (result.cls, result.distribution) == (1.0, "chi2")


def test_more_precision_on_request():
    data, model = inputs(EXAMPLES / "diboson.json")
    usual, fine = (
        pyhf_eft.test_point(data, model, {"cW": 0, "cHWB": 0}, method=Method(precision=p))
        for p in (0.002, 0.0005)
    )
    assert fine.pvalue_error < 0.00055
    assert usual.pvalue_error < 0.0022
    assert usual.pvalue == pytest.approx(fine.pvalue, abs=4 * usual.pvalue_error)


def test_more_monomials_than_bins():
    measurement = pyhf_eft.importers.smefit([smefit_pair("ATLAS_ttZ_13TeV_pTZ")])
    result = pyhf_eft.test_point(
        *inputs(measurement), dict.fromkeys(measurement.coefficients[-6:], 0.0)
    )
    assert stats.chi2.sf(result.q, 1) / 2 < result.pvalue < stats.chi2.sf(result.q, 7)


@pytest.mark.parametrize(
    ("terms", "kind"),
    [
        ({"c": [0.1, 0.2]}, "linear"),
        ({"c": 0, "c*c": [0.1, 0.2]}, "quadratic"),
        ({"c": [0.1, 0.2], "c*c": [0.3, 0.6]}, "single-direction"),
        ({"c": [0.1, 0.2], "c*c": [0.3, 0.1]}, "linear+quadratic"),
        ({"c^2": [0.1, 0.2], "c^4": [0.3, 0.1]}, "polynomial"),
        ({"c": 0}, "none"),
    ],
)
def test_the_case_is_recognised(terms, kind):
    assert pyhf_eft.asimov(*inputs(counting([100, 50], [100.0, 50.0], terms))).kind == kind


def test_constants_by_hand():
    sm, linear, square = np.array([100.0, 50.0]), np.array([0.1, -0.2]), np.array([0.3, 0.1])
    result = pyhf_eft.asimov(
        *inputs(counting([90, 70], sm, {"c": linear, "c*c": square})), at={"c": 0.5}
    )
    rates = sm * (1 + 0.5 * linear + 0.25 * square)
    a, b = sm * linear / np.sqrt(rates), sm * square / np.sqrt(rates)
    L, N = np.linalg.norm(a), np.linalg.norm(b)
    assert (result.L, result.N, result.rho, result.sigma_c2) == pytest.approx(
        (L, N, a @ b / (L * N), 1 / N)
    )
    raised = rates + result.sigma_c2_scan * sm * square
    assert 2 * np.sum(raised - rates - rates * np.log(raised / rates)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "value", "shift"),
    [("ttgamma", 0.1, 0.12), ("sbottom", 0.6, -0.7)],
)
def test_mean_shift_along_the_square_term_of_the_published_cases(name, value, shift):
    fit = Profile(set_up(*published(name, eft=True), None)).at(np.array([value]))
    square = fit.information.root[:, -1]
    along = mean_shift(fit) @ square / np.linalg.norm(square)
    assert along == pytest.approx(shift, rel=0.05)


def test_results_print_escape_and_serialise():
    name = "<b>$x_1$"
    data, model = inputs(gaussian([1.0, 0.2], {name: [1, 0], "y": [0.2, 1]}, poi=name))
    results = [
        pyhf_eft.interval(data, model),
        pyhf_eft.limit(data, model),
        pyhf_eft.test_point(data, model, {name: 1.0}),
        pyhf_eft.asimov(data, model),
        pyhf_eft.region(data, model, [name, "y"]),
        pyhf_eft.coverage(data, model, {name: 0.0}, method=Method(toys=50, seed=7)),
        pyhf_eft.inspect(model),
    ]
    for result in results:
        assert name in repr(result)
        assert "&lt;b&gt;$x_1$" in result._repr_html_()
        assert name not in result._repr_html_()
        document = json.loads(result.to_json(), parse_constant=pytest.fail)
        assert document["versions"]["pyhf-eft"] == pyhf_eft.__version__
        assert (document["method"], document["seed"]) == (result.method, result.seed)
        with pytest.raises(AttributeError):
            result.seed = 1
    assert "[-0.96, 2.96]" in str(results[0])


def test_inspect():
    result = pyhf_eft.inspect(inputs(EXAMPLES / "diboson.json")[1])
    summary = {one.name: (one.kind, one.dominant[1], one.samples) for one in result.coefficients}
    assert summary["cHWB"] == ("linear+quadratic", "linear", ("WW_ptlead/WW", "WZ_mT/WZ"))
    assert summary["fT0"] == ("quadratic", "square", ("VBS_mll/WWjj_fT0",))
    result = pyhf_eft.inspect(inputs(counting([4], [4.0], {"c": 0.5}))[1])
    assert result.coefficients[0].sensitivity == pytest.approx((-1.96, 1.96), abs=1e-3)
    assert [w.split()[:2] for w in result.notes] == [["The", "yield"], ["Few", "events"]]
