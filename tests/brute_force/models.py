"""Small random models, as plain numbers for the oracle and as documents for the product."""

from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np
from brute_force.oracle import yields


@dataclass
class Model:
    """Yields are background + signal × (1 + terms) / (1 + divisor), times the nuisance factors."""

    names: list
    signal: np.ndarray
    background: np.ndarray
    #: By the indices of the coefficients in each monomial: the relative term of each bin.
    terms: dict
    divisor: dict
    #: For each coefficient, the size at which it changes a yield by about itself, and its bounds.
    units: np.ndarray
    bounds: np.ndarray
    #: The errors of a Gaussian measurement. None means Poisson counts.
    errors: np.ndarray | None
    #: Each is (type, sample, up, down): factors for a normsys, and yields for a histosys.
    systematics: list = field(default_factory=list)
    #: The sample that a free normalisation multiplies, if any.
    floating: str | None = None
    observed: np.ndarray | None = None

    def document(self):
        """The workspace or the Gaussian measurement."""
        settings = [
            {"name": name, "bounds": [np.clip(pair, -1e30, 1e30).tolist()]}
            for name, pair in zip(self.names, self.bounds, strict=True)
            if np.isfinite(pair).any()
        ]
        if self.errors is not None:
            spec = {"observed": self.observed, "sm": self.signal, "errors": self.errors}
            spec = {key: values.tolist() for key, values in spec.items()}
            if self.divisor:
                spec |= {"factors": [self._spelled(self.terms)]}
                return spec | {"divisors": [self._spelled(self.divisor)], "parameters": settings}
            return spec | {"terms": self._spelled(self.terms, self.signal), "parameters": settings}
        modifiers = {"signal": [("eftscale", "eft", self._spelled(self.terms))], "background": []}
        if self.divisor:
            modifiers["signal"].append(("eftdivide", "width", self._spelled(self.divisor)))
        for number, (kind, sample, up, down) in enumerate(self.systematics):
            keys = ("hi", "lo") if kind == "normsys" else ("hi_data", "lo_data")
            data = dict(zip(keys, np.array([up, down]).tolist(), strict=True))
            modifiers[sample].append((kind, f"alpha{number}", data))
        if self.floating:
            modifiers[self.floating].append(("normfactor", "k", None))
        samples = [
            {
                "name": name,
                "data": getattr(self, name).tolist(),
                "modifiers": [dict(zip(("type", "name", "data"), m, strict=True)) for m in own],
            }
            for name, own in modifiers.items()
            if getattr(self, name).any()
        ]
        return {
            "channels": [{"name": "SR", "samples": samples}],
            "observations": [{"name": "SR", "data": self.observed.tolist()}],
            "measurements": [{"name": "m", "config": {"poi": "a", "parameters": settings}}],
            "version": "1.0.0",
        }

    def first(self, size):
        """The same data, with only the first coefficients."""

        def kept(terms):
            return {monomial: values for monomial, values in terms.items() if max(monomial) < size}

        shorter = {key: getattr(self, key)[:size] for key in ("names", "units", "bounds")}
        return replace(self, terms=kept(self.terms), divisor=kept(self.divisor), **shorter)

    def _spelled(self, terms, factor=1.0):
        return {
            "*".join(self.names[i] for i in monomial): (factor * values).tolist()
            for monomial, values in terms.items()
        }


def random_model(seed):
    """1 to 4 coefficients in 1 to 6 bins, with errors from 0.3% to 30%."""
    rng = np.random.default_rng([19, seed])
    size, bins = int(rng.integers(1, 5)), int(rng.integers(1, 7))
    error, units = 0.003 * 100 ** rng.random(), 10 ** rng.uniform(-1.5, 1.5, size)
    is_gaussian = rng.random() < 0.5
    signal = error**-2 * 10 ** rng.uniform(-0.5, 0.5, bins)
    has_background = not is_gaussian and rng.random() < 0.5
    model = Model(
        names=list("abcd"[:size]),
        signal=signal,
        background=has_background * signal * rng.uniform(0.1, 2.0, bins),
        terms=_terms(rng, units, bins),
        divisor=_squared_amplitudes(rng, 2 * units, 1) if rng.random() < 0.12 else {},
        units=units,
        bounds=np.array([_bounds(rng, unit) for unit in units]),
        errors=error * signal * rng.uniform(0.7, 1.4, bins) if is_gaussian else None,
    )
    model.divisor = {monomial: np.repeat(value, bins) for monomial, value in model.divisor.items()}
    if not is_gaussian:
        samples = ["signal", "background"][: 1 + has_background]
        for _ in range(rng.integers(0, 3)):
            model.systematics.append(_systematic(rng, model, str(rng.choice(samples)), error))
        model.floating = str(rng.choice(samples)) if rng.random() < 0.25 else None
    _observe(rng, model, error)
    return model


def _squared_amplitudes(rng, units, bins):
    """The terms of a cross section that is a sum of squares, and so never negative."""
    amplitudes = rng.standard_normal((len(units), 3, bins)) / units[:, None, None]
    share = rng.uniform(0, 1)
    terms = {(i,): 2 * share * amplitudes[i, 0] for i in range(len(units))}
    for i, j in combinations_with_replacement(range(len(units)), 2):
        terms[i, j] = (1 + (i != j)) * np.sum(amplitudes[i] * amplitudes[j], axis=0)
    return terms


def _terms(rng, units, bins):
    terms = _squared_amplitudes(rng, units, bins)
    if rng.random() < 0.25:  # as in tables with noise or higher orders
        terms = {m: rng.standard_normal(bins) / np.prod(units[list(m)]) for m in terms}
    if rng.random() < 0.15:
        terms = {m: values for m, values in terms.items() if len(set(m)) == 1}
    for i, kind in enumerate(rng.random(len(units))):
        if kind < 0.12:  # linear
            terms = {m: values for m, values in terms.items() if i not in m or len(m) == 1}
        elif kind < 0.24:  # no interference with the SM
            del terms[i,]
        elif kind < 0.28:
            terms[i, i, i, i] = rng.uniform(0, 1, bins) / units[i] ** 4
    return terms


def _bounds(rng, unit):
    kind, (low, high) = rng.random(), unit * 10 ** rng.uniform(-1, 0.7, 2)
    return (0.0, np.inf) if kind < 0.07 else (-low, high) if kind < 0.17 else (-np.inf, np.inf)


def _systematic(rng, model, sample, error):
    """Up and down variations of unrelated sizes, which point the same way in a third of all."""
    size, other_way = min(error * 10 ** rng.uniform(-0.3, 0.7), 0.3), rng.uniform(-1.3, 0.65)
    if rng.random() < 0.5:
        return "normsys", sample, np.exp(size), np.exp(other_way * size)
    nominal = getattr(model, sample)
    up, noise = size * rng.uniform(-1, 1, (2, len(nominal)))
    return "histosys", sample, nominal * (1 + up), nominal * (1 + other_way * up + 0.3 * noise)


def _observe(rng, model, error):
    """Data from the SM or from elsewhere. A third have a deficit or an excess as well."""
    c = model.units * rng.standard_normal(len(model.units)) * rng.choice([0.0, 0.0, 0.3, 1.0])
    theta = [0.0] * len(model.systematics) + [1.0] * bool(model.floating)
    mean = yields(model, np.array([[*np.clip(c, *model.bounds.T), *theta]]))[0]
    mean = np.where(mean > 0, mean, model.signal + model.background)
    if rng.random() < 1 / 3:
        mean = mean * np.exp(error * rng.uniform(-4, 4, len(mean) if rng.random() < 0.5 else 1))
    if model.errors is None:
        model.observed = rng.poisson(mean).astype(float)
    else:
        model.observed = mean + model.errors * rng.standard_normal(len(mean))
