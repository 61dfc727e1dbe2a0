"""Datacards for the tests, and Combine's likelihood written out without any of the product."""

import numpy as np
import pytest
from scipy import optimize, special

PROCESSES = ("sig", "top", "fake")
BINS = 4


def write_histograms(path, histograms):
    """A ROOT file of TH1D, each given as its values or as (values, errors)."""
    uproot = pytest.importorskip("uproot")
    make, made = uproot.writing.identify, {}
    with uproot.recreate(path) as file:
        for name, given in histograms.items():
            values, errors = given if isinstance(given, tuple) else (given, None)
            padded = np.array([99.0, *values, 99.0])  # underflow and overflow do not count
            squares = np.zeros(0) if errors is None else np.array([1.0, *errors, 1.0]) ** 2
            axis = make.to_TAxis("xaxis", "", len(values), 0.0, 1.0)
            made[name] = make.to_TH1x(None, "", padded, 1.0, 1.0, 1.0, 0.0, 0.0, squares, axis)
        file.update(made)


def step(x):
    """Combine's smooth sign."""
    return np.sign(x) if abs(x) >= 1 else x * (15 - 10 * x**2 + 3 * x**4) / 8


def asym_pow(theta, down, up):
    high, low = np.log(up), -np.log(down)
    return np.exp(theta * ((high + low) / 2 + step(2 * theta) * (high - low) / 2))


def poisson(count, mean):
    return 2 * np.sum(mean - special.xlogy(count, mean))


class Analysis:
    """A random card with a template bin and a counting bin, and every kind of line.

    ``mc`` is None or the three numbers of ``autoMCStats``. ``scaling`` is None or, for each bin,
    the matrix of the signal in (1, r), where r is then a coefficient.
    """

    NAMES = ("r", "lumi", "skew", "free", "side", "jes", "pdf", "norm", "eff")
    START = (1.0, 0.0, 0.0, 0.0, 5.0, 0.0, 0.0, 1.1, 0.95)
    BOUNDS = (
        (0, 20),
        (-7, 7),
        (-7, 7),
        (-1, 1),
        (1e-3, 50),
        (-4, 4),
        (-4, 4),
        (0.5, 2),
        (0.55, 1.35),
    )

    def __init__(self, seed, kind="shape", mc=None, spread=0.15, scaling=None):
        rng = np.random.default_rng(seed)
        self.kind, self.mc, self.scaling = kind, mc, scaling
        self.nominal = rng.uniform(5, 40, (3, BINS))
        # From many simulated events in the first bin to about one in the last.
        self.errors = (
            self.nominal * np.array([0.05, 0.25, 0.6, 0.9]) * rng.uniform(0.7, 1.4, (3, BINS))
        )
        self.varied = self.nominal * np.abs(rng.normal(1, spread, (2, 2, 3, BINS)))
        self.scales = np.array([[1.0, 1.0, 0.0], [0.5, 1.5, 0.0]])
        self.rates = self.nominal.sum(axis=1) * 1.005
        self.skew = rng.uniform(0.6, 1.5, (3, 2))
        self.observed = rng.poisson(self.nominal.sum(axis=0)).astype(float)

    def text(self):
        skew = " ".join(f"{down!r}/{up!r}" for down, up in self.skew.tolist())
        lines = [
            "imax 2",
            "jmax 2",
            "kmax 7",
            "shapes * SR shapes.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC",
            "shapes * CR FAKE",
            "bin SR CR",
            "observation -1 61",
            "bin SR SR SR CR CR",
            "process sig top fake top fake",
            "process 0 1 2 1 2",
            f"rate {' '.join(map(repr, self.rates.tolist()))} 50 8",
            "lumi lnN 1.05 1.05 - 1.9 -",
            f"skew lnN {skew} - -",
            "free lnU - - 1.2 - 0.7/1.1",
            "side gmN 4 - - - - 2.0",
            *(
                f"{name} {self.kind} {' '.join(map(str, row))} - -"
                for name, row in zip(("jes", "pdf"), self.scales, strict=True)
            ),
            "norm rateParam * top 1.1 [0.5,2]",
            "eff rateParam SR fake 1",
            "eff param 0.95 0.1",
            "theory group = pdf skew",
        ]
        if self.mc:
            lines.append(f"SR autoMCStats {' '.join(map(str, self.mc))}")
        return "\n".join(lines) + "\n"

    def write(self, folder):
        histograms = {"SR/data_obs": self.observed}
        for p, process in enumerate(PROCESSES):
            histograms[f"SR/{process}"] = self.nominal[p], self.errors[p]
            for name, (up, down) in zip(("jes", "pdf"), self.varied[:, :, p], strict=True):
                histograms |= {f"SR/{process}_{name}Up": up, f"SR/{process}_{name}Down": down}
        write_histograms(folder / "shapes.root", histograms)
        (folder / "card.txt").write_text(self.text())
        return folder / "card.txt"

    def parts(self, values):
        """The factor and the template of each process in SR, and the yield in CR."""
        r, lumi, skew, free, side, *thetas, norm, eff = values
        strength = r if self.scaling is None else 1.0
        factors = np.array([strength * 1.05**lumi, norm * 1.05**lumi, eff * 1.2**free])
        templates = []
        for p, nominal in enumerate(self.nominal):
            factors[p] *= asym_pow(skew, *self.skew[p])
            change, region = np.zeros(BINS), min([1, *filter(None, self.scales[:, p])])
            for theta, scale, pair in zip(
                thetas, self.scales[:, p], self.varied[:, :, p], strict=True
            ):
                kappas = pair.sum(axis=1) / nominal.sum()
                if not self.mc or self.mc[2] == 1:
                    pair = pair / kappas[:, None]
                    if np.abs(kappas - 1).max() >= 1e-3:
                        factors[p] *= asym_pow(theta, *kappas[::-1] ** scale)
                up, down = np.log(pair / nominal) if self.kind == "shapeN" else pair - nominal
                x = theta * scale
                change += x / 2 * (up - down + (up + down) * step(x / region))
            if p == 0 and self.scaling is not None:
                nominal = nominal * (self.scaling @ [1, r] @ [1, r])
            shape = nominal * np.exp(change) if self.kind == "shapeN" else nominal + change
            shape = np.maximum(shape, 1e-9)
            # Combine restores the integral of a scaled process too, which the importer warns of.
            if self.kind == "shapeN" and (p or self.scaling is None):
                shape = shape * nominal.sum() / shape.sum()
            templates.append(shape if self.mc else shape * self.rates[p] / shape.sum())
        control = 50 * norm * 1.9**lumi + 2.0 * side * asym_pow(free, 0.7, 1.1)
        return factors, np.array(templates), control

    def mc_parameters(self):
        """(bin, process or None for the whole bin, events or None for a Gaussian)."""
        if not self.mc or self.mc[0] < 0:
            return []
        found, factors = [], np.array([self.mc[1], 1.1, 0.95])
        for b, (yields, errors) in enumerate(zip(self.nominal.T, self.errors.T, strict=True)):
            if round((factors @ yields) ** 2 / (factors**2 @ errors**2)) > self.mc[0]:
                found.append((b, None, None))
                continue
            for p, events in enumerate(np.round((yields / errors) ** 2)):
                is_poisson = yields[p] >= 0.999 * errors[p] and events <= self.mc[0]
                found.append((b, p, events if is_poisson else None))
        return found

    def twice_nll(self, values, mc_parameters):
        values, extra = values[: len(self.NAMES)], values[len(self.NAMES) :]
        _, lumi, skew, _, side, jes, pdf, _, eff = values
        factors, templates, control = self.parts(values)
        total = lumi**2 + skew**2 + jes**2 + pdf**2 + ((eff - 0.95) / 0.1) ** 2
        yields = factors @ templates
        for x, (b, p, events) in zip(extra, mc_parameters, strict=True):
            total += poisson(events, x) if events else x**2
            if events:
                yields[b] += factors[p] * templates[p, b] * (x / events - 1)
            elif p is None:
                yields[b] += x * np.linalg.norm(factors * self.errors[:, b])
            else:
                yields[b] += x * factors[p] * self.errors[p, b]
        yields = np.maximum(yields, 1e-9)
        return total + poisson(4, side) + poisson(61, control) + poisson(self.observed, yields)

    def profile(self, r):
        """The least −2 ln L at this r. The asymmetric parameters make several minima."""
        extra = self.mc_parameters()
        best = np.array([*self.START[1:], *(events or 0.0 for *_, events in extra)])
        bounds = [*self.BOUNDS[1:], *((1e-6, 99) if events else (-7, 7) for *_, events in extra)]

        def fit(start, name, value):
            start = start.copy()
            start[self.NAMES.index(name) - 1] = value
            return optimize.minimize(
                lambda x: self.twice_nll(np.array([r, *x]), extra),
                start,
                bounds=bounds,
                method="SLSQP",
                options={"ftol": 1e-10, "maxiter": 500},
            )

        lowest = fit(best, "skew", 0.0)
        for name, values in (("jes", (-1, 1)), ("pdf", (-1, 1)), ("skew", (-1, -0.2, 0.2, 1))):
            fits = [fit(lowest.x, name, value) for value in values]
            lowest = min([lowest, *fits], key=lambda found: found.fun)
        return lowest.fun
