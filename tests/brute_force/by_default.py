"""Compare the default method on a random model with the oracle's own toys, and with itself.

The p-values have errors here, so the checks are coarser than those by Wilks in ``comparison``. Each
yields a sentence for every disagreement.
"""

import functools
import math

import numpy as np
from brute_force.comparison import CRITICAL, TOLERANCE, Comparison

import pyhf_eft
from pyhf_eft.results.kinds.region import Island

DEFAULT = pyhf_eft.Method(progress=False)
#: The oracle's toys on each side of an end. They measure p = 0.05 to 0.009.
TOYS = 600
#: Results agree within this many errors, plus the percentage point by which an asymptotic p-value
#: may be off.
ERRORS, ASYMPTOTIC_ERROR = 4.0, 0.01


class ByDefault(Comparison):
    @functools.cached_property
    def default_set(self):
        return pyhf_eft.interval(
            *self.inputs, poi="a", profile="all", method=DEFAULT, expected=False
        )

    def holds(self, value):
        return any(low <= value <= high for low, high in self.default_set.intervals)

    def tested(self, **point):
        return pyhf_eft.test_point(*self.inputs, point, profile="all", method=DEFAULT)

    def check_default_set(self):
        """The set agrees with the p-values beside it, with ``test``, and with the oracle's toys."""
        result = self.default_set
        if result.sm.pvalue is not None and self.holds(0.0) != (result.sm.pvalue > 0.05):
            yield f"the SM has p = {result.sm.pvalue:.3g}, but the set is {result.intervals}"
        # The oracle's low points show a piece that was lost, and the probes any other wrong value.
        low = [value for value in self.low_points(CRITICAL[0])[:, 0] if not self.holds(value)]
        probes = np.random.default_rng(4).choice(self.probes(np.ravel(result.intervals)), 2)
        for value in [*sorted(low)[:1], *sorted(low)[-1:], *probes]:
            test = self.tested(a=value)
            is_clear = abs(test.pvalue - 0.05) > ERRORS * test.pvalue_error + ASYMPTOTIC_ERROR
            if is_clear and self.holds(value) != (test.pvalue > 0.05) and not self._at_end(value):
                yield f"p = {test.pvalue:.3g} at {value:.5g} contradicts the set {result.intervals}"
        yield from self._against_toys()

    def _at_end(self, value):
        ends, errors = np.ravel(self.default_set.intervals), np.ravel(self.default_set.errors)
        return np.any(np.abs(ends - value) < ERRORS * errors)

    def _against_toys(self):
        """Just inside an outermost end the oracle's toys accept, and just outside they exclude."""
        result, model = self.default_set, self.model
        # Along a valley of conditional fits, the toys depend on which of them is taken as true.
        if len(model.observed) < len(model.names) + bool(model.floating):
            return
        ends, errors, kinds = map(np.ravel, (result.intervals, result.errors, result.ends))
        allowed = ERRORS * math.sqrt(0.05 * 0.95 / TOYS) + ASYMPTOTIC_ERROR
        for i, outward in ((0, -1), (-1, 1)):
            if kinds[i] != "crossing" or abs(ends[i]) > self.far[0]:
                continue
            for side in (-1, 1) if errors[i] else (0,):
                value = np.clip(ends[i] + side * outward * 2 * errors[i], *model.bounds[0])
                point = self._conditional_fit(np.array([value]), self.oracle)
                q = self.oracle.deviance(point)[0] - self.best
                if math.isinf(q) or np.any(np.abs(point) > self.far):
                    continue
                p = np.mean(self.oracle.toys(point, TOYS) >= q - TOLERANCE / 100)
                # With one-sided variations a second truth may accept what these toys exclude.
                is_low = p < 0.05 - allowed and side <= 0 and not model.systematics
                if is_low or (p > 0.05 + allowed and side >= 0):
                    yield f"the oracle's toys give p = {p:.3g} at {value:.5g}, by an end"

    def check_default_limit(self):
        """The band is in order, and ``test`` gives CLs = 0.05 at each observed limit."""
        result = pyhf_eft.limit(*self.inputs, poi="a", profile="all", method=DEFAULT)
        widths = np.abs([(one.lower, one.upper) for one in result.expected])
        if not np.all(widths[:-1] <= widths[1:]):
            yield f"the band {result.expected} is out of order"
        found = result.observed
        for end, error in ((found.lower, found.lower_error), (found.upper, found.upper_error)):
            if end in (0, *self.model.bounds[0]) or abs(end) > self.far[0] or self.is_at_edge(end):
                continue
            beyond = np.clip(end + math.copysign(2 * error, end), *self.model.bounds[0])
            test = self.tested(a=beyond)
            allowed = ERRORS * test.pvalue_error / (test.clb or 1.0) + ASYMPTOTIC_ERROR
            if test.cls is not None and test.cls > 0.05 + allowed:
                yield f"CLs = {test.cls:.3g} at {beyond:.5g}, beyond the limit {end:.5g}"

    def check_default_region(self):
        """The region of the first two coefficients agrees with its SM p-value and with ``test``."""
        if len(self.model.names) < 2:
            return
        pair = ByDefault(self.model.first(2))
        result = pyhf_eft.region(*pair.inputs, ["a", "b"], method=DEFAULT)
        (contour,), bounds = result.contours, pair.model.bounds.T
        windows = [Island(one, ()) for one in result.windows]
        is_inner = np.all((bounds[0] < 0) & (bounds[1] > 0))
        is_scanned = is_inner and any(one.contains(0, 0) for one in windows)
        if is_scanned and contour.contains(0, 0) != (result.sm.pvalue > 0.05):
            yield f"the region contradicts the p-value of the SM, {result.sm.pvalue:.3g}"
        ring = np.array(contour.islands[0].outline)
        for point in np.clip(ring[:: len(ring) // 3][:3], *bounds):
            test = pair.tested(a=point[0], b=point[1])
            is_on_border = not any(
                all(one.contains(*(point + 1e-6 * step)) for step in np.diff(one.outline, axis=0))
                for one in windows
            )
            if is_on_border or pair._is_at_jump(point, windows):
                continue
            if abs(test.pvalue - 0.05) > 2 * ERRORS * test.pvalue_error + ASYMPTOTIC_ERROR:
                yield f"p = {test.pvalue:.3g} at {point}, on the outline"


DEFAULT_CHECKS = ("default_set", "default_limit", "default_region")
