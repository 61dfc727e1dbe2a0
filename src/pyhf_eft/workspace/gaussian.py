"""Gaussian measurements, with the same ``model()`` and ``data(model)`` as a workspace."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyhf
from scipy import linalg

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import (
    Array,
    Polynomial,
    Terms,
    coefficient_names,
    format_monomial,
    ordered,
    parse_terms,
    powers_of,
    restrict,
)
from pyhf_eft.workspace import files
from pyhf_eft.workspace.coefficients import Config, check_settings, describe
from pyhf_eft.workspace.modifiers import PARAMETER
from pyhf_eft.workspace.schema import check_ours, located

#: The largest difference between the two copies of a correlation that rounding explains.
MAX_ASYMMETRY = 0.011


class GaussianMeasurement(dict[str, Any]):
    """A validated Gaussian measurement; :func:`load` returns one.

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
            self.covariance: Array = _covariance(self, bins)
            with located("/terms"):
                self.terms: Terms = parse_terms(self["terms"], bins)
            self.coefficients: list[str] = coefficient_names(self.terms)
            settings = self.get("parameters", [])
            check_settings(settings, self.coefficients, ["parameters"])
            if len({setting["name"] for setting in settings}) < len(settings):
                raise InputError("/parameters: a coefficient is listed twice")

    def model(
        self, measurement_name: str | None = None, *, poi_name: str | None = ""
    ) -> GaussianModel:
        """The model. Its POI is ``poi_name``, the file's ``poi``, or the only coefficient."""
        with located(self.source):
            if measurement_name is not None:
                raise InputError("a Gaussian measurement has no named measurements to choose from")
            if poi_name == "":
                only = self.coefficients[0] if len(self.coefficients) == 1 else None
                poi_name = self.get("poi", only)
            return GaussianModel(self, poi_name)

    def data(self, model: GaussianModel, include_auxdata: bool = True) -> list[float]:
        """The observed values. There are no auxiliary data."""
        return list(self["observed"])

    @classmethod
    def combine(cls, *parts: GaussianMeasurement) -> GaussianMeasurement:
        """Join independent measurements; coefficients of one name are the same."""
        source = " + ".join(part.source for part in parts)
        settings: dict[str, Any] = {}
        for setting in (s for part in parts for s in part.get("parameters", [])):
            if settings.setdefault(setting["name"], setting) != setting:
                raise InputError(f"{source}: the 'parameters' of {setting['name']!r} disagree")
        spec = {
            "observed": [value for part in parts for value in part["observed"]],
            "sm": [value for part in parts for value in part["sm"]],
            "covariance": linalg.block_diag(*(part.covariance for part in parts)),
            "terms": stack_terms([(part.terms, len(part["sm"])) for part in parts]),
            "bins": [name for part in parts for name in _labels(part, f"{part.source} ")],
            "parameters": list(settings.values()),
        }
        pois = {part["poi"] for part in parts if "poi" in part}
        return cls(spec | ({"poi": pois.pop()} if len(pois) == 1 else {}), source=source)


class GaussianModel:
    """The model of a Gaussian measurement, with the ``config`` of a pyhf model."""

    batch_size = None

    def __init__(self, measurement: GaussianMeasurement, poi_name: str | None) -> None:
        self.spec = {key: value for key, value in measurement.items() if key != "observed"}
        self.bins = _labels(measurement, "")
        self.cholesky: Array = np.linalg.cholesky(measurement.covariance)
        self.terms: Terms = {(): np.array(measurement["sm"], dtype=float), **measurement.terms}
        names = measurement.coefficients
        self._prediction = Polynomial(
            powers_of(list(self.terms), names), np.array(list(self.terms.values()))
        )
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
        coefficients = {}
        for name in names:
            pulls = {m: self.whiten(v) for m, v in restrict(self.terms, [name], {}).items()}
            coefficients[name] = describe(settings.get(name, {}), pulls, pulls)
        self.config.set_coefficients(coefficients)
        self.config.set_poi(poi_name)

    def whiten(self, values: Array) -> Array:
        """Per-bin values (last axis) in the basis where the errors are independent and 1."""
        return linalg.solve_triangular(self.cholesky, values.T, lower=True).T

    def expected_data(self, pars: Sequence[float], include_auxdata: bool = True) -> Array:
        """The prediction at these coefficients, given in ``config.par_order``."""
        return self._prediction(np.asarray(pars, dtype=float)[None])[0]

    def logpdf(self, pars: Sequence[float], data: Sequence[float]) -> Array:
        """The log-likelihood, as a NumPy array of one element."""
        pulls = self.whiten(np.asarray(data) - self.expected_data(pars))
        norm = np.log(np.sqrt(2 * np.pi) * np.diag(self.cholesky)).sum()
        return np.array([-0.5 * pulls @ pulls - norm])


def stack_terms(parts: Sequence[tuple[Terms, int]]) -> dict[str, Array]:
    """The terms of data sets with these numbers of bins, one after another."""
    return {
        format_monomial(monomial): np.concatenate(
            [terms.get(monomial, np.zeros(bins)) for terms, bins in parts]
        )
        for monomial in ordered(monomial for terms, _ in parts for monomial in terms)
    }


def _labels(measurement: GaussianMeasurement, prefix: str) -> list[str]:
    return measurement.get("bins") or [f"{prefix}bin {i}" for i in range(len(measurement["sm"]))]


def _covariance(spec: Mapping[str, Any], bins: int) -> Array:
    if ("covariance" in spec) == ("errors" in spec) or {"covariance", "correlation"} <= set(spec):
        raise InputError("/: give either 'covariance', or 'errors' with an optional 'correlation'")
    key = "covariance" if "covariance" in spec else "correlation"
    rows = spec.get(key, np.eye(bins))
    if len(rows) != bins:
        raise InputError(f"/{key}: {len(rows)} rows for {bins} observed bins")
    for number, row in enumerate(rows):
        if len(row) != bins:
            raise InputError(f"/{key}/{number}: {len(row)} values for {bins} observed bins")
    matrix = np.array(rows, dtype=float)
    if key == "correlation":
        for index in np.flatnonzero(np.abs(np.diag(matrix) - 1) > 1e-3):
            raise InputError(
                f"/correlation/{index}/{index}: the diagonal must be 1, not {rows[index][index]}"
            )
        for index in np.flatnonzero(np.array(spec["errors"]) <= 0):
            raise InputError(f"/errors/{index}: an error must be positive")
        matrix = matrix * np.outer(spec["errors"], spec["errors"])
    for index in np.flatnonzero(np.diag(matrix) <= 0):
        raise InputError(f"/{key}/{index}/{index}: not positive definite: the variance is not > 0")
    errors = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(errors, errors)
    for i, j in np.argwhere(np.abs(correlation - correlation.T) > MAX_ASYMMETRY):
        raise InputError(
            f"/{key}/{i}/{j}: not symmetric: {rows[i][j]:g} here but {rows[j][i]:g} at /{j}/{i}"
        )
    least = np.linalg.eigvalsh((correlation + correlation.T) / 2)[0]
    if least <= 1e-12:
        raise InputError(
            f"/{key}: not positive definite: the least eigenvalue of the correlation matrix is "
            f"{least:.3g}. For a normalised distribution, leave out one bin"
        )
    return (matrix + matrix.T) / 2
