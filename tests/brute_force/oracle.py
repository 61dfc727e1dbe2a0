"""The likelihood of a random model and its minima, by brute force and without any of the product.

A point x holds the coefficients, then the pulls, and then the free normalisation if there is one.
Every point that the oracle finds is a witness: the true minimum is at least as low.
"""

import functools

import numpy as np
from scipy import special

#: The physical bounds of a pull and of a normalisation.
PULL_BOUNDS, NORM_BOUNDS = (-np.inf, np.inf), (0.0, np.inf)


@functools.cache
def _normsys_polynomial(up, down):
    """HistFactory's code 4: the sextic that joins up^α and down^−α smoothly at α = ±1."""
    n, rows, values = np.arange(1, 7), [], []
    for side, base in ((1.0, up), (-1.0, down)):
        rows += [side**n, n * side ** (n - 1), n * (n - 1) * side ** (n - 2.0)]
        values += [base - 1, side * base * np.log(base), base * np.log(base) ** 2]
    return np.append(np.linalg.solve(rows, values)[::-1], 1.0)


def _polynomial(terms, x):
    """The terms have up to four factors, and a column of ones stands for each that is absent."""
    padded, factors = (
        np.vstack([x.T, np.ones(len(x))]),
        np.array([(*m, -1, -1, -1)[:4] for m in terms]),
    )
    a, b, c, d = padded[factors.T]
    return 1 + (a * b * c * d).T @ np.array(list(terms.values()))


def yields(model, x):
    """The prediction in each bin, one row for each point."""
    shapes = {"signal": model.signal, "background": model.background}
    factors = {"signal": _polynomial(model.terms, x), "background": 1.0}
    if model.divisor:
        # A negative factor of a ratio is outside the model.
        is_valid = np.all(factors["signal"] >= -1e-4, axis=1, keepdims=True)
        factors["signal"] = np.where(is_valid, factors["signal"], np.nan)
        factors["signal"] = factors["signal"] / _polynomial(model.divisor, x)
    for alpha, (kind, sample, up, down) in zip(x.T[len(model.names) :], model.systematics):  # noqa: B905
        a = alpha[:, None]
        if kind == "normsys":
            outer = np.where(a > 0, up, down) ** np.abs(a)
            inner = np.polyval(_normsys_polynomial(up, down), a)
            factors[sample] = factors[sample] * np.where(np.abs(a) < 1, inner, outer)
        else:  # code 4p
            even = np.where(np.abs(a) < 1, a**2 * (15 - 10 * a**2 + 3 * a**4) / 8, np.abs(a))
            middle = (up + down) / 2 - getattr(model, sample)
            shapes[sample] = shapes[sample] + a * (up - down) / 2 + even * middle
    if model.floating:
        factors[model.floating] = factors[model.floating] * x[:, -1:]
    return sum(shapes[sample] * factors[sample] for sample in shapes)


class Oracle:
    """For one data set: the observations, and the auxiliary data of the pulls."""

    def __init__(self, model, observed=None, auxiliary=0.0):
        self.model, self.size, self.auxiliary = model, len(model.names), auxiliary
        self.observed = model.observed if observed is None else observed
        self.pulls = slice(self.size, self.size + len(model.systematics))
        others = [PULL_BOUNDS] * len(model.systematics) + [NORM_BOUNDS] * bool(model.floating)
        self.lower, self.upper = np.array([*model.bounds, *others]).T
        self.units = np.append(model.units, np.ones(len(others)))
        self.rng = np.random.default_rng(0)

    def asimov(self, x):
        """The oracle of the Asimov data at a point."""
        return Oracle(self.model, yields(self.model, x[None])[0], x[self.pulls])

    def toys(self, x, count):
        """The values of q at the first coefficient of x, in random data sets generated at x."""
        means, rng = yields(self.model, x[None]), self.rng
        if self.model.errors is None:
            data = rng.poisson(np.maximum(means, 0), (count, means.size)).astype(float)
        else:
            data = means + self.model.errors * rng.standard_normal((count, means.size))
        pulls = x[self.pulls] + rng.standard_normal((count, len(self.model.systematics)))
        # Each toy starts from x, from the minima of its Asimov data, and at random.
        points, depths = self.asimov(x).minima
        points = points[depths < depths[0] + 20]
        places = np.unique(np.round(np.arcsinh(10 * points / self.units)), True, axis=0)[1]
        known = np.vstack([x + 1e-3 * self.units, points[np.sort(places)[:7]]])
        random = self.starts(4 * count).reshape(count, 4, -1)
        starts = np.hstack([np.tile(known, (count, 1, 1)), random])
        rows = np.hstack([data, pulls]).repeat(starts.shape[1], axis=0)
        starts = starts.reshape(len(rows), -1)
        free, lowest = self.descend(starts, data=rows)
        held = []
        for one in (starts, free)[: 1 + (self.size > 1)]:
            one[:, 0] = x[0]
            held.append(self.descend(one, 1, data=rows)[1])
        conditional = np.min(held, axis=0).reshape(count, -1).min(axis=1)
        return np.maximum(conditional - lowest.reshape(count, -1).min(axis=1), 0.0)

    def residuals(self, x, data=None):
        """Their squares add up to −2 ln L against the saturated model. NaN is outside the model.

        ``data`` holds other observations and auxiliary data, with a row for each point.
        """
        rates, counts, auxiliary = yields(self.model, x), self.observed, self.auxiliary
        if data is not None:
            counts, auxiliary = np.hsplit(data, [len(counts)])
        if self.model.errors is not None:
            return (rates - counts) / self.model.errors
        # The series keeps the digits where a rate is close to its count.
        t = rates / np.where(counts > 0, counts, np.nan) - 1
        near = np.sqrt(counts) * t * (1 - t / 3 + 7 * t * t / 36)
        far = np.sign(rates - counts) * np.sqrt(2 * special.kl_div(counts, rates))
        bins = np.where(rates < 0, np.nan, np.where(np.abs(t) < 1e-3, near, far))
        return np.hstack([bins, x[:, self.pulls] - auxiliary])

    def deviance(self, x, data=None):
        with np.errstate(all="ignore"):
            values = np.sum(self.residuals(np.atleast_2d(x), data) ** 2, axis=1)
        return np.where(np.isfinite(values), values, np.inf)

    def starts(self, count):
        """Random points, with coefficients over four decades."""
        shape, rng = (count, len(self.units)), self.rng
        x = rng.uniform(-2.5, 2.5, shape)
        x[:, : self.size] *= self.model.units * 10 ** rng.uniform(-2, 2, (count, 1))
        if self.model.floating:
            x[:, -1] = 1.0
            on = yields(self.model, np.clip(x, self.lower, self.upper)).sum(axis=1)
            x[:, -1] = self.observed.sum() / np.maximum(np.abs(on), 1e-9)
        return np.clip(x, self.lower, self.upper)

    def descend(self, x, held=0, steps=80, precision=1e-6, data=None):
        """Levenberg–Marquardt from each row, with the first ``held`` coefficients fixed."""
        x, size = np.clip(x, self.lower, self.upper), x.shape[1]
        values, damping = self.deviance(x, data), np.full(len(x), 1e-2)
        going = np.flatnonzero(np.isfinite(values))
        with np.errstate(all="ignore"):
            for _ in range(steps if held < size else 0):
                if not len(going):
                    break
                here, own = x[going], None if data is None else data[going]
                moves = 1e-7 * np.maximum(np.abs(here), 1e-2 * self.units)
                if self.model.floating == "signal":
                    moves[:, -1] = 1e-7 * np.maximum(here[:, -1], 1e-12)
                shifted = here + np.eye(size + 1, size, -1)[:, None] * moves
                repeated = None if data is None else np.tile(own, (size + 1, 1))
                r = self.residuals(shifted.reshape(-1, size), repeated)
                r = r.reshape(size + 1, len(here), -1)
                slopes = np.nan_to_num(
                    (r[1:] - r[0]).transpose(1, 0, 2) / moves[..., None], False, 0, 0, 0
                )
                pull = -np.einsum("npb,nb->np", slopes, r[0])
                is_free = ~((here <= self.lower) & (pull < 0) | (here >= self.upper) & (pull > 0))
                is_free[:, :held] = False
                lengths = np.linalg.norm(slopes, axis=2)
                scales = is_free / np.maximum(
                    lengths, 1e-3 * np.sqrt(values[going, None]) / (1e7 * moves) + 1e-30
                )
                slopes *= scales[..., None]
                matrix = slopes @ slopes.transpose(0, 2, 1) + damping[going, None, None] * np.eye(
                    size
                )
                step = np.linalg.solve(matrix, (pull * scales)[..., None])[..., 0] * scales
                trial = np.clip(here + step, self.lower, self.upper)
                reached = self.deviance(trial, own)
                gain = values[going] - reached
                better = going[gain > 0]
                x[better], values[better] = trial[gain > 0], reached[gain > 0]
                damping[going] = np.maximum(damping[going] * np.where(gain > 0, 0.2, 6.0), 1e-13)
                is_done = (gain >= 0) & (gain < precision * (1 + values[going])) | (
                    damping[going] > 1e9
                )
                going = going[~is_done]
        return x, values

    @functools.cached_property
    def minima(self):
        """The ends of descents from 400 random starts, and their deviances, lowest first."""
        x, values = self.descend(self.starts(400), steps=150)
        order = np.argsort(values)[: np.isfinite(values).sum()]
        return x[order], values[order]

    def profile(self, points, starts=24):
        """The lowest point found with the first coefficients at each row, and its deviance."""
        count, held = points.shape
        known = self.minima[0][: np.searchsorted(self.minima[1], self.minima[1][0] + 30)]
        gaps = np.abs((known[:, :held] - points[:, None]) / self.units[:held]).sum(axis=2)
        nearest = known[np.argsort(gaps, axis=1)[:, np.arange(4) % len(known)]]
        x = np.hstack([nearest, self.starts(count * starts).reshape(count, starts, -1)])
        x[..., :held] = points[:, None]
        x, values = self.descend(x.reshape(-1, x.shape[2]), held)
        best = values.reshape(count, -1).argmin(axis=1) + np.arange(count) * (starts + 4)
        return x[best], values[best]
