"""A covariance is trusted only as far as its digits go."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import linalg

import pyhf_eft
from pyhf_eft import InputError, InputWarning


def rounded(values, digits):
    return np.reshape([float(f"{x:.{digits}g}") for x in np.ravel(values)], np.shape(values))


def spectrum(seed):
    """SM data of a normalised spectrum, as (observed, sm, term, covariance), without rounding."""
    rng = np.random.default_rng(seed)
    bins, events = rng.integers(4, 31), 10 ** rng.uniform(3, 7)
    shape = np.exp(-rng.choice([0, 1, 3]) * np.linspace(0, 1, bins))
    shares = rng.dirichlet(rng.choice([8, 10_000]) * shape) + 10 / events
    shares /= shares.sum()
    slope, widths = np.linspace(0, 1, bins) ** rng.uniform(0.5, 3), rng.choice([1, 20, 50], bins)
    found = rng.multinomial(events, shares) / int(events)
    covariance = (np.diag(shares) - np.outer(shares, shares)) / events / np.outer(widths, widths)
    return found / widths, shares / widths, shares * (slope - shares @ slope) / widths, covariance


def as_published(seed, digits, matrix_digits, form):
    observed, sm, term, covariance = spectrum(seed)
    errors = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(errors, errors)
    spec = {"observed": rounded(observed, digits), "sm": rounded(sm, digits + 1)}
    spec["terms"] = {"c": rounded(term, digits)}
    if form == "covariance":
        return spec | {"covariance": rounded(covariance, matrix_digits)}
    decimals = np.round(correlation, matrix_digits)
    errors = rounded(errors, digits)
    if form == "product":
        return spec | {"covariance": decimals * np.outer(errors, errors)}
    correlation = decimals if form == "decimals" else rounded(correlation, matrix_digits)
    return spec | {"errors": errors, "correlation": correlation}


def without_bin(observed, sm, term, covariance, index):
    """The ends of the 95% set of a linear fit that leaves out one bin."""
    kept = np.arange(len(sm)) != index
    weights = np.linalg.solve(covariance[np.ix_(kept, kept)], term[kept])
    information = weights @ term[kept]
    best = weights @ (observed - sm)[kept] / information
    return best + np.array([-1.96, 1.96]) / np.sqrt(abs(information))


def ends(measurement):
    """The same from the model's own likelihood, which is a parabola."""
    model, data = measurement.model(), measurement["observed"]
    low, middle, high = (model.logpdf([c], data)[0] for c in (-1.0, 0.0, 1.0))
    information = 2 * middle - low - high
    return (high - low) / 2 / information + np.array([-1.96, 1.96]) / np.sqrt(information)


def shifts(seed, *rounding):
    """How far rounding moves the ends, in σ: ours, and those without each bin in turn."""
    exact = without_bin(*spectrum(seed), 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loaded = pyhf_eft.load(as_published(seed, *rounding))
    assert all("rounding of the values" in str(one.message) for one in caught)
    parts = (*map(np.array, (loaded["observed"], loaded["sm"], loaded["terms"]["c"])),)
    others = [without_bin(*parts, loaded.covariance, i) for i in range(len(parts[0]))]
    moved = np.abs(np.array([ends(loaded), *others]) - exact).max(axis=1) / (np.ptp(exact) / 3.92)
    return moved[0], moved[1:]


@pytest.mark.parametrize("form", ["decimals", "digits", "covariance", "product"])
def test_rounded_normalised_spectra_are_as_good_as_without_a_bin(form):
    roundings = list(itertools.product([2, 3, 4], repeat=2))
    found = [shifts(seed, *roundings[seed % 9], form) for seed in range(90)]
    assert [i for i, (ours, others) in enumerate(found) if ours > others.max() + 0.1] == []
    assert np.mean([min(ours, 3) for ours, _ in found]) <= np.mean(
        [np.minimum(others, 3).mean() for _, others in found]
    )


def test_the_set_of_a_rounded_spectrum_and_of_two_that_are_correlated():
    spec = as_published(5, 4, 3, "decimals")
    loaded = pyhf_eft.load(spec)
    result = pyhf_eft.interval(loaded["observed"], loaded.model(), expected=False)
    exact = without_bin(*spectrum(5), 0)
    assert result.intervals[0] == pytest.approx(exact, abs=0.03 * np.ptp(exact))
    # The two projections of one normalised histogram have a fixed sum each.
    shares = np.random.default_rng(0).dirichlet(np.full(20, 5.0))
    projections = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    covariance = projections @ (np.diag(shares) - np.outer(shares, shares)) @ projections.T
    sm = projections @ shares
    spec = {"observed": sm, "sm": sm, "covariance": rounded(covariance / 1e4, 3)}
    term = projections @ (shares * (np.arange(20) - shares @ np.arange(20)))
    assert "2 of 9" in pyhf_eft.load(spec | {"terms": {"c": term}}).model().notes[0]


def test_each_measurement_of_a_combination_keeps_its_own_digits():
    parts = [as_published(1, 3, 2, "decimals"), as_published(2, 4, 4, "covariance")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone = [np.ptp(ends(pyhf_eft.load(part))) ** -2.0 for part in parts]
        assert np.ptp(ends(pyhf_eft.load(*parts))) ** -2.0 == pytest.approx(sum(alone))


@pytest.mark.parametrize(
    "covariance",
    [
        [[1, 0.999], [0.999, 1]],
        [[1, -0.99], [-0.99, 1]],
        np.eye(30) + 100,
        np.eye(10) / 10 + 0.9,
        linalg.toeplitz([1, -0.35, *np.zeros(98)]),
    ],
    ids=range(5),
)
def test_directions_that_the_digits_resolve_are_kept(covariance):
    term = np.arange(1.0, len(covariance) + 1)
    values = np.full(len(term), 100.123)
    loaded = pyhf_eft.load(
        {"observed": values, "sm": values, "covariance": covariance, "terms": {"c": term}}
    )
    expected = 1.96 / np.sqrt(term @ np.linalg.solve(covariance, term))
    assert (ends(loaded)[1], loaded.model().notes) == (pytest.approx(expected), ())


@pytest.mark.parametrize("seed", range(10))
def test_rounding_never_makes_strong_correlations_look_more_precise(seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(1, 0.3, (20, 3))
    covariance = shared @ shared.T + np.diag(rng.uniform(0.002, 0.01, 20))
    errors, term = np.sqrt(covariance.diagonal()), rng.normal(size=20)
    correlation = np.round(covariance / np.outer(errors, errors), 2)
    spec = {"observed": errors, "sm": errors, "errors": errors, "correlation": correlation}
    with pytest.warns(InputWarning, match="below the rounding of the covariance"):
        whiten = pyhf_eft.load(spec | {"terms": {"c": term}}).model().whiten
    weights = whiten(np.eye(20)) @ whiten(term)
    stated, true = weights @ term, weights @ covariance @ weights
    # The rounding errors of 20 bins have eigenvalues of up to 2 √(20 / 12) × 0.01 = 0.026. No more
    # information is given up than with twice that added to the true ones.
    blurred = covariance + 0.052 * np.diag(errors**2)
    assert max(true, term @ np.linalg.solve(blurred, term)) < stated


def test_a_negative_eigenvalue_beyond_the_rounding_is_refused():
    correlation = np.eye(23) * 1.05 - 0.05  # A flat spectrum has −0.0455.
    spec = {"observed": [1] * 23, "sm": [1] * 23, "errors": [0.1] * 23}
    spec["terms"] = {"c": np.linspace(-1, 1, 23)}
    assert "1 of 23" in pyhf_eft.load(spec | {"correlation": correlation}).model().notes[0]
    with pytest.raises(InputError, match=r"is -0\.32, which rounding does not explain"):
        pyhf_eft.load(spec | {"correlation": np.eye(23) * 1.06 - 0.06})
