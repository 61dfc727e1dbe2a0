"""Random counting models, whose p-values are exact sums. The sums use none of the product."""

import itertools
import warnings
from functools import cached_property

import numpy as np
from scipy import special, stats
from support import inputs, modifier, sample, workspace

import pyhf_eft

#: A result agrees if it is within this many of its stated errors.
ERRORS = 4.0
#: Values of q that are this close count as equal, as docs/method.md says.
_TIE = 1e-5
#: The number of plain toys under the SM whose precision a limit aims for.
_SM_TOYS = 300


class Counting:
    """One or two bins with the yields s + c l + c² n, and sometimes a control sample.

    That is a ``shapesys`` on the whole yield of a single bin, and it is profiled in closed form.
    """

    def __init__(self, seed):
        rng = np.random.default_rng([21, seed])
        bins = rng.integers(1, 3)
        self.sm = np.exp(rng.uniform(np.log(0.2), np.log(12), bins))
        self.square = np.sqrt(self.sm) * rng.uniform(0.3, 2, bins)
        self.linear = 2 * np.sqrt(self.sm * self.square) * rng.uniform(-0.9, 0.9, bins)
        self.low, self.control = -np.inf, 0.0
        self.kind = rng.choice(["parabola", "quadratic", "bounded", "twins", "empty", "control"])
        if self.kind == "quadratic":
            self.linear[:] = 0
        elif self.kind == "bounded":
            self.linear, self.square, self.low = self.square, 0 * self.square, 0.0
        elif self.kind == "twins":  # swapped counts have the same q
            self.sm, self.linear, self.square = (np.repeat(x[:1], 2) for x in self._terms)
        elif self.kind == "empty":  # only the square term fills one more bin
            extra = 0.0, 0.0, rng.uniform(0.1, 1)
            self.sm, self.linear, self.square = map(np.append, (x[:1] for x in self._terms), extra)
        elif self.kind == "control":
            self.sm, self.linear, self.square = (x[:1] for x in self._terms)
            self.control = float(rng.choice([16, 25, 36]))
        means = self.rates(max(rng.choice([0, 0, 1.5]) * rng.standard_normal(), self.low))
        means = means * rng.choice([1, 1, 1, 0.3, 2.5]) * (self.sm > 0)
        self.observed = np.append(rng.poisson(means), [self.control] if self.control else [])
        self.cl, self.seed = rng.choice([0.68, 0.9, 0.95, 0.95]), seed

    @property
    def _terms(self):
        return self.sm, self.linear, self.square

    def rates(self, c):
        c = np.asarray(c)[..., None]
        return self.sm + c * self.linear + c * c * self.square

    @cached_property
    def pair(self):
        """The data and the model."""
        shared = []
        if self.control:
            terms = {"c": (self.linear / self.sm).tolist(), "c*c": (self.square / self.sm).tolist()}
            error = (self.sm / np.sqrt(self.control)).tolist()
            shared = [modifier("eftscale", "eft", terms), modifier("shapesys", "g", error)]
        samples = [sample("sm", self.sm, *shared)]
        for name, values in () if shared else (("c", self.linear), ("c*c", self.square)):
            if values.any():
                samples.append(sample(name, values, modifier("eftterm", name)))
        bounds = [{"name": "c", "bounds": [[0, 1e4]]}] if self.low == 0 else []
        return inputs(workspace(self.observed[: len(self.sm)], *samples, parameters=bounds))

    def means(self, c, counts):
        """Of the counts and the control sample, at the conditional fit to those."""
        rates = self.rates(c)
        if not self.control:
            return rates
        means = np.append(rates, self.control)
        return means * np.sum(counts, axis=-1, keepdims=True) / means.sum()

    def log_likelihood(self, c, counts):
        """Rows of counts against columns of values, up to a constant of each row."""
        rates = self.rates(c)
        if not self.control:
            return counts @ np.log(np.maximum(rates, 1e-300)).T - rates.sum(axis=1)
        share = rates[:, 0] / (rates[:, 0] + self.control)
        return counts @ np.log([share, 1 - share])

    def tables(self, reach):
        """All likely counts for |c| up to ``reach``, and the greatest likelihood of each."""
        ends = [self.means(c, self.observed) for c in (max(-reach, self.low), 0.0, reach)]
        most = stats.poisson.isf(1e-12, np.max(ends, axis=0) + 1e-9).astype(int) + 1
        most = np.maximum(most, 2 * self.observed.astype(int) + 10)
        counts = np.array([self.observed, *itertools.product(*map(range, most))])
        c = np.sinh(np.linspace(-9, 9, 1441)) / 4
        c = c[c >= self.low]
        best = [self._greatest(c, part) for part in np.array_split(counts, len(counts) // 999 + 1)]
        self.counts, self.best = counts, np.concatenate(best)

    def _greatest(self, c, counts):
        """On a grid, refined by a parabola through the best point on each side of the vertex."""
        values, rows = self.log_likelihood(c, counts), np.arange(len(counts))
        is_peak = (values[:, 1:-1] >= values[:, :-2]) & (values[:, 1:-1] >= values[:, 2:])
        rows, places = np.nonzero(is_peak)
        left, here, right = (values[rows, places + i] for i in range(3))
        bend = np.maximum(2 * here - left - right, 1e-300)
        best = values.max(axis=1)
        is_smooth = bend < 1  # the yield of an empty bin vanishes at 0, which makes a cusp
        np.maximum.at(best, rows, here + is_smooth * (right - left) ** 2 / (8 * bend))
        return best

    def tail(self, c, truth):
        """P(q ≥ observed) for the test of c, on data that are generated at ``truth``."""
        q = 2 * (self.best - self.log_likelihood(np.array([c]), self.counts)[:, 0])
        means, counts = self.means(truth, self.observed), self.counts[1:][q[1:] >= q[0] - _TIE]
        logs = special.xlogy(counts, means) - means - special.gammaln(counts + 1)
        return float(np.exp(logs.sum(axis=1)).sum())

    def band(self, c, shares):
        """The quantiles of CLs at c under the SM, which hold these shares of its outcomes."""
        q = 2 * (self.best - self.log_likelihood(np.array([c]), self.counts)[:, 0])[1:]
        order = np.argsort(-q)
        counts, last = self.counts[1:][order], np.searchsorted(-q[order], _TIE - q[order], "right")
        own, sm = (
            np.exp((special.xlogy(counts, m) - m - special.gammaln(counts + 1)).sum(axis=1))
            for m in (self.means(truth, self.observed) for truth in (c, 0.0))
        )
        cls = np.minimum(np.cumsum(own) / np.maximum(np.cumsum(sm), 1e-300), 1.0)[last - 1]
        order = np.argsort(cls)
        return cls[order][np.searchsorted(np.cumsum(sm[order]), shares)]


def compare(seed):
    """How many of its stated errors each result of ``auto`` lies from the exact one, by kind."""
    model = Counting(seed)
    method, size = pyhf_eft.Method("auto", seed=seed, progress=False), 1 - model.cl
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyhf_eft.EFTWarning)
        options = {"cl": model.cl, "method": method, "expected": False}
        found = pyhf_eft.interval(*model.pair, **options)
        limits = pyhf_eft.limit(*model.pair, cl=model.cl, method=method)
        at = found.intervals[-1][1] * np.random.default_rng(seed).uniform(0.3, 1.6)
        test = pyhf_eft.test_point(*model.pair, {"c": at}, method=method)
    if {found.method_used, limits.method_used, test.method_used} != {"toys"}:
        return {}
    limit = limits.observed
    every = [end for one in (limit, *limits.expected) for end in (one.lower, one.upper)]
    reach = max(abs(at), 1.4 * np.abs([*np.ravel(found.intervals), *every]).max())
    model.tables(reach)
    pulls = {"p-value": [], "set": [], "limit": [], "expected limit": [], "misjudged": []}
    for result, c in ((found.sm, 0.0), (test, at)):
        exact = model.tail(c, c)
        if result.pvalue_is_bound:
            pulls["p-value"].append(0.0 if exact <= result.pvalue else np.inf)
        else:
            pulls["p-value"].append((result.pvalue - exact) / (result.pvalue_error + 1e-6))
    grid = np.linspace(max(-reach, model.low), reach, 701)
    p = np.array([model.tail(c, c) for c in grid])
    cls = p / np.array([model.tail(c, 0.0) for c in grid])
    step = grid[1] - grid[0]

    def distance(end, error, curve):
        crossings = grid[:-1][np.diff(curve > size)] + step / 2
        return max(np.abs(crossings - end).min(initial=np.inf) - step / 2, 0) / (error + 1e-12)

    ends, errors = np.ravel(found.intervals), np.ravel(found.errors)
    for end, error, kind in zip(ends, errors, np.ravel(found.ends), strict=True):
        if kind == "crossing":
            pulls["set"].append(distance(end, error, p))
    for end, error in ((limit.lower, limit.lower_error), (limit.upper, limit.upper_error)):
        if end:
            pulls["limit"].append(distance(end, error, cls))
    # The share of one outcome can end just beside a line, and toys may then take the next outcome.
    # So each line is also summed at shares that differ by twice their error.
    shares = special.ndtr(np.arange(-2, 3))
    shares = shares + np.outer([0, -2, 2], np.sqrt(shares * (1 - shares) / _SM_TOYS))
    bands = np.array([model.band(c, shares) for c in grid])
    for line, one in zip(bands.T, limits.expected, strict=True):
        for end, error in ((one.lower, one.lower_error), (one.upper, one.upper_error)):
            if end:
                pulls["expected limit"].append(min(distance(end, error, curve) for curve in line))
    is_inside = np.searchsorted(ends, grid) % 2 == 1
    is_far = np.all(np.abs(grid[:, None] - ends) > ERRORS * errors + step, axis=1)
    wrong = is_far & (is_inside != (p > size))
    plain_error = np.sqrt(size * (1 - size) / method.toys)
    pulls["misjudged"].append(np.abs(p[wrong] - size).max(initial=0.0) / plain_error)
    return pulls
