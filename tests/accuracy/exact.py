"""The Kalman filter and smoother in hundreds of decimal digits, sharing no code with kfjax.

The recursions are the plainest there are: P - K H P one scalar at a time, and Bryson and Frazier's
backward pass, which inverts no covariance. A diffuse state has a huge variance, kappa. The digits
pay for all the cancellation.
"""

import dataclasses
import decimal
import functools
import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

KAPPA_DIGITS = 100

_decimals = np.frompyfunc(Decimal, 1, 1)


@dataclasses.dataclass(frozen=True)
class System:
    """x' = F x + c + G w and y = H x + d + v, with w ~ N(0, Q), v ~ N(0, R) and x0 ~ N(m0, P0).

    All but the prior have a row for each step. NaN in y is missing. The first `diffuse` states are
    diffuse, and their rows and columns of P0 are zero.
    """

    F: np.ndarray
    c: np.ndarray
    G: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    d: np.ndarray
    R: np.ndarray
    m0: np.ndarray
    P0: np.ndarray
    y: np.ndarray
    diffuse: int = 0

    @property
    def arrays(self):
        return {name: x for name, x in vars(self).items() if name != "diffuse"}


class Moments(NamedTuple):
    """A row for each step. A variance of order kappa is `inf`, and `growth` is its rate."""

    mean: np.ndarray
    cov: np.ndarray
    growth: np.ndarray

    @property
    def variance(self):
        return np.einsum("tii->ti", self.cov)


class Slope(NamedTuple):
    """A derivative of the log-likelihood, and the size of its scatter between sets of data."""

    value: float
    scatter: float


class Solution(NamedTuple):
    predicted: Moments
    filtered: Moments
    smoothed: Moments
    lag_cov: np.ndarray  # row t is the covariance of the states at t and t + 1; the last is zero
    log_likelihood: float  # the limit of log p(y) + (k / 2) log kappa
    determined: np.ndarray  # k, the number of diffuse directions determined, after each step
    redundant: int  # the number of exact scalars that were known already
    innovation_variance: np.ndarray  # of each scalar given all before it; NaN if it is missing
    slopes: dict[str, Slope]


class _Scalar(NamedTuple):
    step: int
    component: int
    h: np.ndarray
    gain: np.ndarray
    innovation: Decimal
    variance: Decimal


class _Pass(NamedTuple):
    predicted: list
    filtered: list
    scalars: list[_Scalar]


def solve(system, changes=None, extra_digits=0):
    """All that can be said of a system. `changes` maps arrays' names to directions of change."""
    # The backward pass cancels kappa squared. A difference's step h must leave kappa h^2 far
    # below h, or it would determine directions that the system itself does not.
    digits, step_digits = (3 * KAPPA_DIGITS, KAPPA_DIGITS + 30) if system.diffuse else (130, 40)
    with decimal.localcontext(prec=digits + extra_digits):
        arrays = {name: _exactly(x) for name, x in system.arrays.items()}
        forward = _filter(arrays, system.diffuse)
        smoothed, lag_cov = _smooth(arrays["F"], forward)
        step = Decimal(10) ** -step_digits
        slopes = {}
        for name, change in (changes or {}).items():
            moved = arrays | {name: arrays[name] + step * _exactly(change)}
            slopes[name] = _slope(forward, _filter(moved, system.diffuse), step)
        variances = np.full(system.y.shape, np.nan)
        for scalar in forward.scalars:
            variances[scalar.step, scalar.component] = scalar.variance
        variances = _with_infinities(variances)
        determined = np.isinf(variances).sum(1).cumsum()
        log_kappa = KAPPA_DIGITS * math.log(10)
        return Solution(
            predicted=_moments(forward.predicted),
            filtered=_moments(forward.filtered),
            smoothed=_moments(smoothed),
            lag_cov=_with_infinities(np.array(lag_cov, float)),
            log_likelihood=_log_density(forward.scalars) + determined[-1] * log_kappa / 2,
            determined=determined,
            redundant=int((~np.isnan(system.y)).sum()) - len(forward.scalars),
            innovation_variance=variances,
            slopes=slopes,
        )


def _exactly(x):
    """Floats as decimals, with no rounding."""
    values, places = np.unique(np.asarray(x, float), return_inverse=True)
    return _decimals(values)[places].reshape(np.shape(x))


def _times(A, B):
    """A @ B, skipping the zeros of A."""
    product = np.full((len(A), *B.shape[1:]), Decimal(0))
    for i, row in enumerate(A):
        used = np.flatnonzero(row)
        if len(used):
            product[i] = row[used] @ B[used]
    return product


def _sandwich(A, P):
    """A P A' for a symmetric P."""
    return _times(A, _times(A, P).T)


def _independent_scalars(H, R, y):
    """The observed components, each less what the noise of those before it says of its own."""
    seen = [i for i, value in enumerate(y) if not value.is_nan()]
    H, R, y = H[seen], R[np.ix_(seen, seen)], y[seen]
    for i, component in enumerate(seen):
        yield component, H[i], R[i, i], y[i]
        for j in i + 1 + np.flatnonzero(R[i + 1 :, i]):
            share = R[j, i] / R[i, i]
            H[j] -= share * H[i]
            y[j] -= share * y[i]
            R[j, i:] -= share * R[i, i:]


def _filter(a, diffuse):
    mean, P = a["m0"], a["P0"].copy()
    for i in range(diffuse):
        P[i, i] = Decimal(10) ** KAPPA_DIGITS
    rounding = Decimal(10) ** (40 - decimal.getcontext().prec)
    peak = P.diagonal()
    result = _Pass([], [], [])
    for t, y in enumerate(a["y"]):
        result.predicted.append((mean, P))
        peak = np.maximum(peak, P.diagonal())
        for component, h, r, value in _independent_scalars(a["H"][t], a["R"][t], y - a["d"][t]):
            Ph = _times(h[None], P)[0]
            variance = h @ Ph + r
            if r == 0 and variance <= rounding * (h * h @ peak):
                continue
            gain = Ph / variance
            innovation = value - h @ mean
            mean = mean + gain * innovation
            P = P - np.outer(gain, Ph)
            result.scalars.append(_Scalar(t, component, h, gain, innovation, variance))
        result.filtered.append((mean, P))
        mean = _times(a["F"][t], mean) + a["c"][t]
        P = _sandwich(a["F"][t], P) + _sandwich(a["G"][t], a["Q"][t])
    return result


def _smooth(F, forward):
    """The smoothed moments are mean + P r and P - P N P, for the predicted mean and P."""
    steps, n = F.shape[:2]
    r = np.full(n, Decimal(0))
    N = np.full((n, n), Decimal(0))
    smoothed, lag_cov = [], [N]
    scalars = list(forward.scalars)
    for t in reversed(range(steps)):
        while scalars and scalars[-1].step == t:
            _, _, h, gain, innovation, variance = scalars.pop()
            r = r + h * (innovation / variance - gain @ r)
            NL = N - np.outer(N @ gain, h)
            N = NL + np.outer(h, h / variance - gain @ NL)
        mean, P = forward.predicted[t]
        left = np.eye(n, dtype=object) - N @ P
        smoothed.append((mean + P @ r, P @ left))
        if t > 0:
            lag_cov.append(_times(F[t - 1], forward.filtered[t - 1][1]).T @ left)
            r = _times(F[t - 1].T, r)
            N = _sandwich(F[t - 1].T, N)
    return smoothed[::-1], lag_cov[::-1]


def _log_density(scalars):
    squares = sum(scalar.innovation**2 / scalar.variance for scalar in scalars)
    variances = (scalar.variance for scalar in scalars)
    determinant = functools.reduce(Decimal.__mul__, variances, Decimal(1))
    return -(float(squares + determinant.ln()) + len(scalars) * math.log(2 * math.pi)) / 2


def _slope(before, after, step):
    terms = []
    for a, b in zip(before.scalars, after.scalars, strict=True):
        squares = b.innovation**2 / b.variance - a.innovation**2 / a.variance
        log_ratio = b.variance / a.variance - 1  # to first order in the step
        terms.append(-(squares + log_ratio) / (2 * step))
    # A quantile, since the first few terms of a diffuse start may be huge and cancel.
    typical = np.quantile(abs(np.array(terms or [0], float)), 0.75)
    return Slope(float(sum(terms)), typical * math.sqrt(len(terms)))


def _with_infinities(x):
    return np.where(abs(x) > 10.0 ** (KAPPA_DIGITS / 2), np.copysign(np.inf, x), x)


def _moments(rows):
    mean, cov = (np.array(x, float) for x in zip(*rows, strict=True))
    return Moments(mean, _with_infinities(cov), np.einsum("tii->ti", cov) / 10.0**KAPPA_DIGITS)
