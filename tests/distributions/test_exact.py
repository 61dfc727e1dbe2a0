import numpy as np
import pytest
from scipy import integrate, stats
from support import brute_q, reference, within

from pyhf_eft import InputError
from pyhf_eft.distributions import (
    ChiSquare,
    LinearByQuadratic,
    LinearPlusQuadratic,
    Quadratic,
    QuadraticByQuadratic,
)
from pyhf_eft.distributions.parabola import Parabola

T = np.array([1e-3, 0.5, 3.84, 12.0, 60.0])
CHI1, CHI2 = stats.chi2(1), stats.chi2(2)
EXAMPLES = [
    ChiSquare(dof=3, noncentrality=1.5),
    Quadratic(kappa=0.0),
    Quadratic(kappa=0.8),
    Quadratic(kappa=1.3).under_sm(),
    LinearPlusQuadratic(L=1.74, N=4.0, rho=0.52, c=0.6),
    LinearPlusQuadratic(L=0.02, N=1.0, rho=-0.3, c=-1.0).under_sm(),
    LinearPlusQuadratic(L=1e-3, N=1.0, rho=0.0, c=40.0),
    LinearByQuadratic(rho=-0.79, kappa=0.7),
    QuadraticByQuadratic(rho=0.83, kappa1=0.0, kappa2=0.0),
    QuadraticByQuadratic(rho=-0.79, kappa1=0.4, kappa2=1.1).under_sm(),
]


def cone(rho, kappa1, kappa2):
    if kappa1 is None:
        return LinearByQuadratic(rho=rho, kappa=kappa2)
    return QuadraticByQuadratic(rho=rho, kappa1=kappa1, kappa2=kappa2)


@pytest.mark.parametrize(
    ("name", "make"), [("halfline", Quadratic), ("parabola", LinearPlusQuadratic), ("cone", cone)]
)
def test_reference_values(name, make):
    for row in reference("distributions")[name]:
        t, sf, sf_sm = (row.pop(key) for key in ("t", "sf", "sf_sm"))
        assert make(**row).sf(t) == pytest.approx(sf, rel=1e-6, abs=1e-18)
        assert make(**row).under_sm().sf(t) == pytest.approx(sf_sm, rel=1e-6, abs=1e-18)


@pytest.mark.parametrize("distribution", EXAMPLES)
def test_methods_agree_with_each_other(distribution):
    area = integrate.quad(distribution.pdf, 0.7, 5.0, limit=200, epsabs=1e-7)[0]
    assert area == pytest.approx(distribution.sf(0.7) - distribution.sf(5.0), abs=1e-5)
    sizes = np.array([0.3, 0.05, 1e-12])
    assert distribution.sf(distribution.isf(sizes)) == pytest.approx(sizes, rel=1e-6, abs=0)
    assert distribution.cdf(distribution.ppf(0.9)) == pytest.approx(0.9)
    draws = distribution.rvs(100_000, random_state=1)
    assert all(
        within(np.mean(draws > t), distribution.sf(t), len(draws)) for t in (0.0, 0.3, 2.0, 6.0)
    )


@pytest.mark.parametrize("distribution", EXAMPLES)
def test_edges_and_shapes(distribution):
    assert distribution.sf([-1.0, np.inf]).tolist() == [1.0, 0.0]
    assert 0 <= distribution.sf(1e9) < 1e-300
    assert distribution.sf(np.ones((2, 3))).shape == distribution.rvs((2, 3), 0).shape == (2, 3)
    assert distribution.isf([0.0, 1.0]).tolist() == [np.inf, 0.0]
    assert np.isnan([distribution.sf(np.nan), distribution.isf(1.5)]).all()
    assert distribution.pvalue(0.0) == distribution.pvalue(1e-9) == 1.0


@pytest.mark.parametrize(
    ("distribution", "limit"),
    [
        (LinearPlusQuadratic(L=2.0, N=0.0, rho=0.0, c=1.0), CHI1),
        (LinearPlusQuadratic(L=1e6, N=1e-6, rho=0.5, c=1e-6), CHI1),
        (LinearPlusQuadratic(L=3e4, N=1.0, rho=0.9, c=0.0), CHI1),
        (LinearPlusQuadratic(L=1.0, N=1.0, rho=0.3, c=1e3), CHI1),
        (LinearPlusQuadratic(L=0.0, N=2.0, rho=0.0, c=0.7), Quadratic(kappa=0.98)),
        (LinearPlusQuadratic(L=1e-9, N=2.0, rho=0.2, c=0.7), Quadratic(kappa=0.98)),
        (LinearPlusQuadratic(L=0.3, N=0.5, rho=1.0, c=0.7), Quadratic(kappa=0.5)),
        (LinearPlusQuadratic(L=0.3, N=0.5, rho=-1 + 1e-15, c=1.3), Quadratic(kappa=0.5)),
        (Quadratic(kappa=np.inf), CHI1),
        (LinearByQuadratic(rho=0.3, kappa=50.0), CHI2),
        (LinearByQuadratic(rho=1.0, kappa=0.5), CHI1),
        (QuadraticByQuadratic(rho=1.0, kappa1=0.3, kappa2=0.5), Quadratic(kappa=0.8)),
        (QuadraticByQuadratic(rho=1 - 1e-15, kappa1=0.3, kappa2=0.5), Quadratic(kappa=0.8)),
        (QuadraticByQuadratic(rho=-1.0, kappa1=0.3, kappa2=0.5), CHI1),
    ],
)
def test_degenerate_limits(distribution, limit):
    assert distribution.sf(T) == pytest.approx(limit.sf(T), rel=2e-6, abs=0)


@pytest.mark.parametrize("rho", [-1 + 1e-12, -0.787, 0.0, 0.832, 1 - 1e-12])
def test_mixtures_at_the_origin(rho):
    w = np.arccos(rho) / (2 * np.pi)
    wedge = QuadraticByQuadratic(rho=rho, kappa1=0.0, kappa2=0.0)
    assert wedge.sf(T) == pytest.approx(CHI1.sf(T) / 2 + w * CHI2.sf(T), rel=1e-6, abs=0)
    assert wedge.cdf(0.0) == pytest.approx(0.5 - w, abs=1e-9)
    assert wedge.isf(0.5 + w + 1e-7) == 0.0
    plane = LinearByQuadratic(rho=rho, kappa=0.0)
    assert plane.sf(T) == pytest.approx((CHI1.sf(T) + CHI2.sf(T)) / 2, rel=1e-6, abs=0)


@pytest.mark.parametrize(("rho", "kappa"), [(-0.79, 0.5), (0.4, 1.2), (0.0, 2.5)])
@pytest.mark.parametrize("q", [0.05, 2.0, 7.0])
def test_density_of_paper_section_4_2(rho, kappa, q):
    z0 = kappa * np.sqrt(1 - rho**2)
    expected = CHI2.pdf(q)
    if q > z0**2:
        first = integrate.quad(lambda z: CHI1.pdf(q - z**2) * stats.norm.pdf(z), 0, z0)
        second = integrate.quad(
            lambda z: CHI1.pdf(q + z0**2 - 2 * z0 * z) * stats.norm.pdf(z), z0, (q / z0 + z0) / 2
        )
        expected = CHI2.pdf(q) / 2 + first[0] + second[0]
    assert LinearByQuadratic(rho=rho, kappa=kappa).pdf(q) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.832])
@pytest.mark.parametrize("q", [0.05, 2.0, 7.0])
def test_density_of_paper_section_4_3_at_the_origin(rho, q):
    # The paper gives this formula without saying that it needs ρ ≥ 0.
    part = integrate.quad(
        lambda z: CHI1.pdf(q - z**2) * stats.norm.pdf(z), 0, np.sqrt((1 - rho**2) * q)
    )
    density = QuadraticByQuadratic(rho=rho, kappa1=0.0, kappa2=0.0).pdf(q)
    assert density == pytest.approx(CHI1.pdf(q) / 2 + part[0] / 2, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_parabola_against_brute_force_with_an_offset(seed):
    rng = np.random.default_rng(seed)
    L, N, c, c_true, angle = rng.uniform([0.2, 0.5, -1, -1, 0.3], [2, 3, 1, 1, 2.8])
    cos, sin, offset = np.cos(angle), np.sin(angle), rng.normal(0, 0.5, 2)

    def k(x):
        return np.stack([L * sin * x, L * cos * x + N * x**2], axis=-1)

    grid = np.linspace(-6, 6, 3000)
    z = k(c_true) - k(c) + offset + rng.standard_normal((30_000, 2))
    q = brute_q(k(grid) - k(c), z)
    distribution = Parabola(L, N, (cos, sin), c, c_true, tuple(offset))
    assert all(within(np.mean(q > t), distribution.sf(t), len(q)) for t in (0.5, 2.0, 5.0))
    best = grid[
        (2 * z[:5000] @ (k(grid) - k(c)).T - np.sum((k(grid) - k(c)) ** 2, axis=1)).argmax(axis=1)
    ]
    cumulative = integrate.cumulative_trapezoid(distribution.best_fit_pdf(grid), grid, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=1e-5)
    assert all(
        within(np.mean(best < x), np.interp(x, grid, cumulative), 5000) for x in (-0.7, 0.0, 0.5)
    )


def test_best_fit_density_has_three_peaks_and_its_limits():
    c = np.linspace(-3, 3, 6001)
    density = LinearPlusQuadratic(L=1.74, N=4.0, rho=0.92, c=-0.5).best_fit_pdf(c)
    assert np.sum((density[1:-1] > density[2:]) & (density[1:-1] > density[:-2])) == 3
    linear = LinearPlusQuadratic(L=2.0, N=0.0, rho=0.0, c=0.3).best_fit_pdf(c)
    assert linear == pytest.approx(stats.norm(0.3, 0.5).pdf(c))
    square = LinearPlusQuadratic(L=0.0, N=2.0, rho=0.0, c=0.5).best_fit_pdf(c)
    assert integrate.trapezoid(square, c) == pytest.approx(stats.norm.cdf(0.5), abs=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Quadratic(kappa=-1.0),
        lambda: Quadratic(kappa=np.nan),
        lambda: LinearPlusQuadratic(L=1, N=1, rho=1.2, c=0),
        lambda: LinearByQuadratic(rho=0.0, kappa=[1, 2]),
        lambda: ChiSquare(dof=1.5),
    ],
)
def test_parameters_outside_their_domain(make):
    with pytest.raises(InputError, match="must be"):
        make()
