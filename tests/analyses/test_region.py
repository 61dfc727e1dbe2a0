from dataclasses import replace

import numpy as np
import pytest
from brute_force.models import random_model
from scipy import stats
from support import EXAMPLES, counting, gaussian, inputs, noted

import pyhf_eft
from pyhf_eft import InputError
from pyhf_eft.inversion import plane_extent

CRITICAL = stats.chi2.isf(0.05, 2)


def region(spec, pois=("a", "b"), **options):
    return pyhf_eft.region(*inputs(spec), pois, **{"method": "asymptotic", **options})


@pytest.mark.parametrize(("tilt", "unit"), [(1.0, 1.0), (1e-3, 1.0), (1.0, 1e6)])
def test_linear_coefficients_give_the_ellipse(tilt, unit):
    result = region(gaussian([1.0, 2.0], {"a": [1, 0], "b": [unit, tilt * unit]}), cl=[0.68, 0.95])
    for contour in result.contours:
        (island,) = contour.islands
        assert island.area == pytest.approx(
            np.pi * stats.chi2.ppf(contour.cl, 2) / (tilt * unit), rel=5e-3
        )
        assert island.area == pytest.approx(contour.wilks_islands[0].area, rel=2e-3)
    assert (result.distribution, result.warnings) == ("chi2", ())


def test_four_small_islands_far_apart():
    result = region(gaussian([400.0, 900.0], {"a*a": [1, 0], "b*b": [0, 1]}))
    areas = [island.area for island in result.contours[0].islands]
    assert areas == pytest.approx([np.pi * CRITICAL / (40 * 60)] * 4, rel=0.01)


@pytest.mark.parametrize("signal", [6.0, 60.0])
def test_a_ring_has_a_hole(signal):
    (contour,) = region(gaussian([signal], {"a*a": 1, "b*b": 1})).contours
    (island,) = contour.islands
    assert len(island.holes) == 1
    assert island.area == pytest.approx(2 * np.pi * 1.96, rel=0.02)
    assert (contour.contains(0, 0), contour.contains(np.sqrt(signal), 0.01)) == (False, True)


CROSSED = {
    "a": [1, 0.2, 0],
    "b": [0.3, 0, 1],
    "a*a": [0.3, 0.8, 0],
    "a*b": [0, 0.4, 0.2],
    "b*b": [0.2, 0.3, 0.1],
}


@pytest.mark.parametrize(
    ("spec", "pois", "options", "tolerance"),
    [
        (EXAMPLES / "paper_linear_by_quadratic.json", ["c1", "c2"], {}, 0.002),
        (EXAMPLES / "paper_quadratic_by_quadratic_negative.json", ["c1", "c2"], {}, 0.002),
        (gaussian([1.0, 2.5, -0.4], CROSSED), ["b", "a"], {}, 0.005),
        (
            gaussian([1.0, 2.5, -0.4], {"a*a": [1, 0, 0], "b": [0, 1, 0], "c": [0.3, 1, 1]}),
            ["a", "b"],
            {"profile": "c"},
            0.002,
        ),
    ],
)
def test_the_outline_has_the_nominal_pvalue(spec, pois, options, tolerance):
    result = region(spec, pois, **options)
    outline = [point for island in result.contours[0].islands for point in island.outline]
    for point in outline[:: len(outline) // 8]:
        test = pyhf_eft.test_point(*inputs(spec), dict(zip(pois, point, strict=True)), **options)
        assert test.pvalue == pytest.approx(0.05, abs=tolerance)


def test_flat_directions_bounds_and_edges_are_reported():
    flat = region(gaussian([1.0], {"a": 1, "b": 2}))
    assert noted(flat, "along a -0.5 b")
    assert "may be unbounded" in flat.warnings[0]
    assert np.isnan(flat.best_fit).all()
    bounded = region(
        gaussian(
            [0.5, 0.5], {"a": [1, 0], "b": [0, 1]}, parameters=[{"name": "a", "bounds": [[0, 99]]}]
        )
    )
    assert noted(bounded, "ends at a bound of a")
    assert min(x for x, _ in bounded.contours[0].islands[0].outline) == 0
    edge = region(counting([1, 50], [2.0, 50.0], {"a": [1, 0], "b": [0, 0.1]}, poi="a"))
    assert noted(edge, "outside the model")
    assert min(x for x, _ in edge.contours[0].islands[0].outline) == pytest.approx(-1, abs=0.07)


def test_a_best_fit_against_a_yield_of_0():
    sm, observed = np.array([1.0, 10.0, 8.0]), np.array([0, 12, 7])
    a, b = np.array([1, 0.05, 0.1]), np.array([0, -0.3, 0.2])
    (contour,) = region(counting(observed, sm, {"a": a, "b": b}, poi="a")).contours
    x, y = np.meshgrid(np.linspace(-0.9999, 4, 500), np.linspace(-4, 3, 700))
    rates = sm * (1 + x[..., None] * a + y[..., None] * b)
    deviance = -2 * stats.poisson.logpmf(observed, np.maximum(rates, 1e-9)).sum(axis=-1)
    area = 35 * np.mean(deviance - deviance.min() < CRITICAL)
    (island,) = contour.islands
    valid = tuple((max(x, -1), y) for x, y in island.outline)  # it may pass the edge by a cell
    assert replace(island, outline=valid).area == pytest.approx(area, rel=0.01)
    assert contour.contains(0, 0)


def test_arguments():
    spec = gaussian([0.0, 0.0], {"a": [1, 0], "b": [0, 1]})
    quarter = region(spec, ranges=[(0, 3), (0, 3)])
    assert quarter.contours[0].islands[0].area == pytest.approx(np.pi * CRITICAL / 4, rel=2e-3)
    for options, message in [
        ({"pois": ["a"]}, "exactly two"),
        ({"pois": ["a", "a"]}, "twice"),
        ({"ranges": [(1, 0), (0, 1)]}, "low, high"),
    ]:
        with pytest.raises(InputError, match=message):
            region(spec, **options)


def test_a_turned_window_does_not_grow_across_a_bound(monkeypatch):
    """A first window that is too small follows the diagonal, and then has to grow to the bound."""
    model = random_model(7006).first(2)

    def extent():
        result = pyhf_eft.region(*inputs(model.document()), ["a", "b"], method="wilks")
        (island,) = result.contours[0].islands
        return np.array([np.min(island.outline, axis=0), np.max(island.outline, axis=0)])

    usual = extent()
    monkeypatch.setattr(plane_extent, "_FIRST_WINDOW_FACTOR", 0.575)
    assert usual[1, 1] == pytest.approx(model.bounds[1, 1])
    assert extent() == pytest.approx(usual, abs=0.02)
