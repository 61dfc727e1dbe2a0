"""Gaussian measurements, with the same ``model()`` and ``data(model)`` as a workspace."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.polynomial import (
    Array,
    Polynomial,
    Terms,
    coefficient_names,
    format_monomial,
    ordered,
    parse_terms,
    powers_of,
)
from pyhf_eft.ratios import Product
from pyhf_eft.remarks import warnings_among
from pyhf_eft.workspace.covariance import joined_covariance, read_covariance
from pyhf_eft.workspace.names import listing, name_warnings
from pyhf_eft.workspace.pyhf_model.coefficients import (
    Config,
    check_settings,
    describe,
    merge_settings,
)
from pyhf_eft.workspace.pyhf_model.modifiers import PARAMETER
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import check_ours, located
from pyhf_eft.workspace.whitening import Whitening

#: The keys whose relative terms multiply or divide the prediction.
_RATIO_KEYS = ("factors", "divisors")


class GaussianMeasurement(dict[str, Any]):
    """A validated measurement with a fixed covariance; :func:`load` returns one.

    It is the dict of its file, with the ``coefficients`` (sorted names), the ``covariance`` (an
    array) and the ``terms`` (arrays by monomial) as attributes.

    Args:
        spec: ``observed``, ``sm``, absolute ``terms``, and a ``covariance`` or ``errors`` with an
            optional ``correlation`` or ``blocks``. It may also have ``bins``, ``poi``,
            ``parameters`` and a ``description``. A covariance is trusted only as far as its digits
            go.
        source: What messages call the measurement.

    Example:
        >>> measurement = GaussianMeasurement(
        ...     {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"cW*cW": [0.3]}}
        ... )
        >>> measurement.coefficients, measurement.covariance.tolist()
        (['cW'], [[0.25]])
    """

    def __init__(self, spec: Mapping[str, Any], *, source: str = "measurement") -> None:
        super().__init__(files.read(spec, source))
        self.source = source
        with located(source):
            check_ours(dict(self), "gaussian")
            bins = len(self["observed"])
            for key in ("sm", "errors", "bins"):
                if key in self and len(self[key]) != bins:
                    raise InputError(f"/{key}: {len(self[key])} values for {bins} observed bins")
            self._covariance = read_covariance(self, bins)
            if not (self.get("terms") or self.get("factors") or self.get("divisors")):
                raise InputError("/: 'terms' is a required property, unless there are 'factors'")
            with located("/terms"):
                self.terms: Terms = parse_terms(self.get("terms", {}), bins)
            base = {(): np.array(self["sm"], dtype=float), **self.terms}
            factors, divisors = (_ratio_polynomials(self, key, bins) for key in _RATIO_KEYS)
            self._prediction = Product(bins, [base, *factors], divisors, range(1, len(factors) + 1))
            monomials = (monomial for terms in (base, *factors, *divisors) for monomial in terms)
            self.coefficients: list[str] = coefficient_names(monomials)
            settings = self.get("parameters", [])
            check_settings(settings, self.coefficients, ["parameters"])
            if len({setting["name"] for setting in settings}) < len(settings):
                raise InputError("/parameters: a coefficient is listed twice")
        self._whitening = Whitening(self._covariance, [np.array(self["observed"], float), base[()]])
        checked = {format_monomial(m): values for m, values in self._terms_to_check().items()}
        self._remarks = self._whitening.remarks(checked, _bin_labels(self, ""))
        written = [
            self.get("terms", {}),
            *(terms for key in _RATIO_KEYS for terms in self.get(key, [])),
        ]
        spellings = [text for terms in written for text in terms]
        for message in (*name_warnings(spellings), *warnings_among(self._remarks)):
            warnings.warn(message, InputWarning, stacklevel=2)

    @property
    def covariance(self) -> Array:
        """The covariance of all bins."""
        return self._covariance.matrix()

    def edited(self, spec: Mapping[str, Any]) -> GaussianMeasurement:
        """A measurement with another spec, which is named like this one."""
        return GaussianMeasurement(spec, source=self.source)

    def _terms_to_check(self) -> Terms:
        """The terms that are checked against the null directions of the covariance.

        With factors or divisors, they are the linear terms of the whole prediction.
        """
        if not (self.get("factors") or self.get("divisors")):
            return self.terms
        each = self._prediction.each_alone().values()
        return {m: values for terms in each for m, values in terms.items() if len(m) == 1}

    def model(
        self, measurement_name: str | None = None, *, poi_name: str | None = ""
    ) -> GaussianModel:
        """The model, with the ``config``, ``expected_data`` and ``logpdf`` of a pyhf model.

        Args:
            measurement_name: Must be None; it is here to match ``Workspace.model``.
            poi_name: The parameter of interest, or None for none. By default it is the file's
                ``poi``, or the only coefficient.

        Returns:
            The model, for any function that takes one.

        Example:
            >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"cW": 0.25}}
            >>> GaussianMeasurement(spec).model().expected_data([2.0]).tolist()
            [1.5]
        """
        with located(self.source):
            if measurement_name is not None:
                raise InputError("a Gaussian measurement has no named measurements to choose from")
            if poi_name == "":
                only = self.coefficients[0] if len(self.coefficients) == 1 else None
                poi_name = self.get("poi", only)
            return GaussianModel(self, poi_name)

    def data(self, model: GaussianModel, include_auxdata: bool = True) -> list[float]:
        """The data that go with a model.

        Args:
            model: The model; it is here to match ``Workspace.data``.
            include_auxdata: Has no effect, as there are no auxiliary data.

        Returns:
            The observed values.

        Example:
            >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"cW": 0.25}}
            >>> measurement = GaussianMeasurement(spec)
            >>> measurement.data(measurement.model())
            [1.2]
        """
        return list(self["observed"])

    @classmethod
    def combine(cls, *parts: GaussianMeasurement) -> GaussianMeasurement:
        """Join independent measurements.

        Args:
            *parts: The measurements. Coefficients of one name are the same, and their
                ``parameters`` must not contradict each other.

        Returns:
            One measurement with all the bins. It has a ``poi`` if the parts agree on one.

        Example:
            >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5]}
            >>> parts = [GaussianMeasurement({**spec, "terms": {c: 0.3}}) for c in ("cW", "cG")]
            >>> GaussianMeasurement.combine(*parts)["terms"]
            {'cG': [0.0, 0.3], 'cW': [0.3, 0.0]}
        """
        source = listing((part.source for part in parts), " + ")
        with located(source):
            settings = merge_settings(part.get("parameters", []) for part in parts)
        spec: dict[str, Any] = {
            "observed": [value for part in parts for value in part["observed"]],
            "sm": [value for part in parts for value in part["sm"]],
            **joined_covariance([part._covariance for part in parts]),
            "terms": stack_terms([(part.terms, len(part["sm"])) for part in parts]),
            "bins": [name for part in parts for name in _bin_labels(part, f"{part.source} ")],
            "parameters": settings,
        }
        if not spec["terms"]:
            del spec["terms"]
        for key in _RATIO_KEYS:
            own = [_ratio_polynomials(part, key, len(part["sm"])) for part in parts]
            layers = itertools.zip_longest(*own, fillvalue={})
            sizes = [len(part["sm"]) for part in parts]
            if any(own):
                spec[key] = [stack_terms(list(zip(layer, sizes, strict=True))) for layer in layers]
        pois = {part["poi"] for part in parts if "poi" in part}
        return cls(spec | ({"poi": pois.pop()} if len(pois) == 1 else {}), source=source)


class GaussianModel:
    """The model of a Gaussian measurement, with the ``config`` of a pyhf model."""

    batch_size = None

    def __init__(self, measurement: GaussianMeasurement, poi_name: str | None) -> None:
        self.spec = {key: value for key, value in measurement.items() if key != "observed"}
        self.bins = _bin_labels(measurement, "")
        self.whiten = measurement._whitening
        #: What every result repeats about the input, as records and as texts.
        self.remarks = measurement._remarks
        self.notes = tuple(map(str, self.remarks))
        self.prediction, names = measurement._prediction, measurement.coefficients
        self.terms: Terms = self.prediction.factors[0]
        self._polynomials = [
            (Polynomial(powers_of(list(terms), names), np.array(list(terms.values()))), sign)
            for each, sign in ((self.prediction.factors, 1), (self.prediction.divisors, -1))
            for terms in each
        ]
        sample = {"name": "prediction", "data": measurement["sm"], "modifiers": []}
        self.config = Config({"channels": [{"name": "measurement", "samples": [sample]}]})
        self.config.set_parameters(
            {
                name: pyhf.parameters.unconstrained(
                    **{**PARAMETER, "name": name, "inits": [0.0], "bounds": []}
                )
                for name in names
            }
        )
        settings = {setting["name"]: setting for setting in measurement.get("parameters", [])}
        coefficients, alone = {}, self.prediction.each_alone()
        for name in names:
            terms = alone.get(name, alone[""])
            pulls = {monomial: self.whiten(values) for monomial, values in terms.items()}
            coefficients[name] = describe(settings.get(name, {}), pulls, pulls)
        self.config.set_coefficients(coefficients)
        self.config.set_poi(poi_name)

    def expected_data(self, pars: Sequence[float], include_auxdata: bool = True) -> Any:
        """The prediction at these coefficients, given in ``config.par_order``."""
        tensorlib, _ = pyhf.get_backend()
        pars = tensorlib.astensor(pars)
        if tensorlib.shape(pars) != (self.config.npars,):
            raise InputError(f"{self.config.npars} values are needed, one for each coefficient")
        padded = tensorlib.concatenate([pars, tensorlib.ones((1,))])
        result = 1.0
        for polynomial, sign in self._polynomials:
            columns = tensorlib.astensor(polynomial.factors.T, dtype="int")
            monomials = tensorlib.product(tensorlib.gather(padded, columns), axis=0)
            result = result * (monomials @ tensorlib.astensor(polynomial.table)) ** sign
        return result

    def logpdf(self, pars: Sequence[float], data: Sequence[float]) -> Any:
        """The log-likelihood, as a tensor of one element."""
        tensorlib, _ = pyhf.get_backend()
        residuals = tensorlib.astensor(data) - self.expected_data(pars)
        chi2 = self.whiten.chi2(residuals, tensorlib)
        return tensorlib.reshape(-0.5 * chi2 - self.whiten.log_norm, (1,))


def _ratio_polynomials(spec: Mapping[str, Any], key: str, bins: int) -> list[Terms]:
    """The polynomials 1 + Σ value × monomial of ``factors`` or ``divisors``."""
    found = []
    for index, terms in enumerate(spec.get(key, [])):
        with located(f"/{key}/{index}"):
            found.append({(): np.ones(bins), **parse_terms(terms, bins)})
    return found


def stack_terms(parts: Sequence[tuple[Terms, int]]) -> dict[str, Array]:
    """Concatenate the terms of several data sets, each given with its number of bins.

    A term is 0 in the bins of a data set that lacks it.
    """
    return {
        format_monomial(monomial): np.concatenate(
            [terms.get(monomial, np.zeros(bins)) for terms, bins in parts]
        )
        for monomial in ordered(monomial for terms, _ in parts for monomial in terms)
    }


def _bin_labels(measurement: GaussianMeasurement, prefix: str) -> list[str]:
    """The labels of the bins: the measurement's own, or else ``prefix`` and "bin N"."""
    return measurement.get("bins") or [f"{prefix}bin {i}" for i in range(len(measurement["sm"]))]
