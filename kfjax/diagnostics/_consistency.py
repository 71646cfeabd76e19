"""Whether errors are as large as the covariances say: NIS and NEES."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from kfjax._execution.estimates import Estimates
from kfjax._model.angles import as_indices
from kfjax.diagnostics._innovations import (
    Innovations,
    as_rows,
    chi_squared_bounds,
    failed,
    innovations_of,
    positions,
    ratio,
    require,
)

# With enough data any model is rejected. A variance that is right to within this factor passes.
_NEGLIGIBLE = 1.1


@dataclasses.dataclass(frozen=True, eq=False)
class Consistency:
    """Normalised squared errors, against the chi-squared distribution of a right model.

    Attributes:
        ratio: Their sum over its expectation: above 1 if the errors are larger than claimed.
        low: The least `ratio` that chance explains, at the chosen level.
        high: The greatest.
        p_value: Two-sided.
        values: One for each step, with the tracks end to end. NaN where nothing counts.
        dof: The degrees of freedom of each.
    """

    ratio: float
    low: float
    high: float
    p_value: float
    values: Float[np.ndarray, " rows"] = dataclasses.field(repr=False)
    dof: Int[np.ndarray, " rows"] = dataclasses.field(repr=False)

    @property
    def allowed(self) -> tuple[float, float]:
        """The range of `ratio` that passes: that of chance, or 10% either way if that is wider."""
        return min(self.low, 1 / _NEGLIGIBLE), max(self.high, _NEGLIGIBLE)

    @property
    def ok(self) -> bool:
        """Whether nothing speaks against the model."""
        return not (self.ratio < self.allowed[0] or self.ratio > self.allowed[1])

    def bounds(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The chi-squared interval for each of `values`."""
        low, high = chi_squared_bounds(np.arange(self.dof.max() + 1), level)
        return low[self.dof], high[self.dof]


def nis(
    estimates: Estimates | Innovations, *, component: int | None = None, level: float = 0.99
) -> Consistency:
    """The normalised innovations squared, v' S^-1 v, from estimates that kept "whitened".

    A step has a degree of freedom for each component that was measured, and was neither diffuse
    nor exact. Flagged outliers are left out, with an allowance for the tail that goes with them.

    Args:
        estimates: From `filter` or `smooth`.
        component: Test this component alone, given those before it.
        level: The probability with which a right model stays within the bounds.
    """
    found = innovations_of(estimates)
    values, dof = found.nis, found.dof
    if component is not None:
        values = found.whitened[:, component] ** 2
        dof = (values == values).astype(int)
    values, dof = np.where(found.counted, values, np.nan), np.where(found.counted, dof, 0)
    return _judged(values, dof, (dof * found.expected).sum(), dof.sum(), level)


def nees(
    estimates: Estimates, truth: Any, *, angles: Iterable[int] = (), level: float = 0.99
) -> Consistency:
    """The normalised estimation errors squared, e' P^-1 e, where the true states are known.

    A step has as many degrees of freedom as P has rank, among the states whose variance is finite
    and whose truth is given. Errors persist from step to step, so the bounds on `ratio` count only
    the effective number of independent steps. A step's value is infinite if it has an error in a
    direction in which P claims certainty.

    Args:
        estimates: From `filter`, `smooth` or `forecast`.
        truth: The true states, laid out as `simulate` gives them. NaN marks one that is unknown.
        angles: The indices of the states that are angles in radians.
        level: The probability with which a right model stays within the bounds.
    """
    require(estimates, "mean", "cov")
    mean, cov = estimates.rows("mean"), estimates.rows("cov")
    truth = as_rows(truth, estimates, "truth")
    if truth.shape != mean.shape:
        raise ValueError(
            f"truth has {truth.shape[1]} column(s), but there are {mean.shape[1]} states. Give "
            "them all, with NaN for those that are unknown."
        )
    error, turning = truth - mean, list(as_indices(angles))
    error[:, turning] -= 2 * np.pi * np.round(error[:, turning] / (2 * np.pi))
    error[failed(estimates)] = np.nan
    whitened, dof, outside_range = _whiten(error, cov)
    impossible = outside_range | _wrong_though_certain(error, mean, cov)
    dof = np.maximum(dof, impossible)
    values = np.where(dof > 0, (whitened**2).sum(1), np.nan)
    values[impossible] = np.inf
    independent = dof.sum() / _persistence(whitened, positions(estimates)[0])
    return _judged(values, dof, dof.sum(), independent, level)


def _judged(
    values: np.ndarray, dof: np.ndarray, expected: float, freedom: float, level: float
) -> Consistency:
    found = float(ratio(np.nansum(values), expected))
    low, high = (float(ratio(bound, freedom)) for bound in chi_squared_bounds(freedom, level))
    tails = special.chdtr(freedom, found * freedom), special.chdtrc(freedom, found * freedom)
    return Consistency(found, low, high, float(2 * min(tails)), values, dof)


def _whiten(
    error: Float[np.ndarray, "rows n"], cov: Float[np.ndarray, "rows n n"]
) -> tuple[Float[np.ndarray, "rows n"], Int[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """P^(-1/2) e, the rank of P, and whether e lies outside the range of P.

    All go by way of the correlations, so that units do not matter. A curved constraint leaves a
    second-order error outside the range, so only a whole standard deviation there counts.
    """
    variances = np.diagonal(cov, axis1=1, axis2=2).astype(float)
    known = np.isfinite(error) & np.isfinite(variances) & (variances > 0)
    std = np.sqrt(np.where(known, variances, 1))
    both = known[:, :, None] & known[:, None, :]
    sizes, axes = np.linalg.eigh(np.where(both, cov, 0) / std[:, :, None] / std[:, None, :])
    spans = sizes > 16 * error.shape[1] * np.finfo(cov.dtype).eps
    along = np.einsum("rij,ri->rj", axes, np.where(known, error, 0) / std)
    outside_range = (~spans & (abs(along) > 1)).any(1)
    along = along / np.sqrt(np.where(spans, sizes, np.inf))
    return np.einsum("rij,rj->ri", axes, along), spans.sum(1), outside_range


def _wrong_though_certain(
    error: Float[np.ndarray, "rows n"],
    mean: Float[np.ndarray, "rows n"],
    cov: Float[np.ndarray, "rows n n"],
) -> Bool[np.ndarray, " rows"]:
    """Whether a state of zero variance is off by more than rounding, its own or another state's."""
    eps = np.finfo(cov.dtype).eps
    size = np.where(np.isfinite(mean), abs(mean), 0)
    rounding = np.sqrt(eps) * size.max(0) + 16 * error.shape[1] * eps * size.max()
    certain = np.diagonal(cov, axis1=1, axis2=2) <= 0
    return (certain & (abs(error) > rounding)).any(1)


def _persistence(z: Float[np.ndarray, "rows n"], track: Int[np.ndarray, " rows"]) -> float:
    """The variance of the sum of squares of `z`, over what it would be for independent rows.

    For Gaussian rows it is 1 + 2 sum_k |C_k|^2 / |C_0|^2, with C_k the covariance at lag k. The sum
    is taken over lags that double, until the terms are lost in their own noise.
    """
    z = z[:, z.any(0)]
    if z.size == 0:
        return 1.0
    z = z / np.sqrt((z**2).mean(0))
    power = ((z.T @ z / len(z)) ** 2).sum()
    total, lag = 1.0, 1
    while (same := track[lag:] == track[:-lag]).any():
        pairs = same.sum()
        squared = ((z[lag:][same].T @ z[:-lag][same] / pairs) ** 2).sum() / power
        noise = z.shape[1] * total / pairs
        total += 2 * lag * min(squared, 1) * pairs / len(z)
        if squared < noise:
            break
        lag *= 2
    return min(total, np.bincount(track).max())
