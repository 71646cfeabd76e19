"""Unit-free errors of estimates, against the oracle's.

Each is |difference| / (scale + allowance / tolerance), where the allowance is what rounding alone
explains. So it is within the tolerance when the difference is within tolerance * scale + allowance.
"""

import functools
from typing import NamedTuple

import numpy as np

ROUNDINGS = 100  # how many a result may have gathered
DATA_ROUNDINGS = 10  # the same for one innovation
COARSEST_DATA = 1e-3  # the rounding of the data over its noise, beyond which a case is unfair


class Error(NamedTuple):
    size: float
    where: str = ""


def worst(sizes, label):
    sizes = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
    index = np.unravel_index(np.argmax(sizes), sizes.shape)
    return Error(float(sizes[index]), f"{label}{[int(i) for i in index]}")


class Judge:
    """Measures errors for one system at one precision.

    Under a diffuse prior, the data so far are a regression on the diffuse states. Its rows are
    collinear to within rounding if, in units of their noise and with columns of unit length, their
    condition number is above `collinear`. The default is eps^(-2/3), at which least squares by QR
    keeps a third of its digits. At such a step a filter may report `inf`, and is then not judged.
    """

    def __init__(self, system, solution, dtype, tolerance, *, angles=False, collinear=None):
        self.system, self.solution = system, solution
        self.tolerance, self.angles = tolerance, angles
        self.eps, self.tiny = float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny)
        self.collinear = collinear or self.eps ** (-2 / 3)

    @functools.cached_property
    def noise(self):
        """Each reading's deviation, or for an exact one its sensor's least surprise."""
        r = np.einsum("tii->ti", self.system.R)
        s = self.solution.innovation_variance
        return np.sqrt(np.where(r > 0, r, _over_steps(np.median, s, np.inf)))

    @property
    def representable(self):
        """Whether the precision holds the data to well within its noise."""
        return self.eps * np.nanmax(abs(self.system.y) / self.noise) < COARSEST_DATA

    @functools.cached_property
    def data_rounding(self):
        """The error of an innovation over its noise, from the size of the terms that form it."""
        s, smoothed = self.system, self.solution.smoothed
        state = np.where(np.isinf(smoothed.variance), 0, abs(smoothed.mean))
        terms = np.einsum("tmn,tn->tm", abs(s.H), state) + abs(s.d) + abs(s.y)
        return DATA_ROUNDINGS * self.eps * np.nanmax(terms / self.noise)

    @functools.cached_property
    def typical(self):
        """Each state's usual variance, which owes nothing to a wide prior that the data narrow."""
        s, smoothed = self.system, self.solution.smoothed.variance
        shocks = s.G @ s.Q @ s.G.mT
        gathered = shocks
        for _ in s.m0:
            gathered = s.F @ np.roll(gathered, 1, axis=0) @ s.F.mT + shocks
        driven = np.median(np.einsum("tii->ti", gathered), axis=0)
        usual = driven + _over_steps(np.median, smoothed, 0)
        typical = np.where(driven > 0, usual, _over_steps(np.max, smoothed, 0))
        peak = _over_steps(np.max, self.solution.predicted.variance, 0)
        return np.where(typical > 1e-60 * peak, typical, peak)

    @functools.cached_property
    def sensitivities(self):
        """The derivative of each step's state in the diffuse states."""
        rows = [np.eye(len(self.system.m0), self.system.diffuse)]
        for F in self.system.F[:-1]:
            rows.append(F @ rows[-1])
        return np.array(rows)

    @functools.cached_property
    def condition(self):
        """At each step, that of the regression on the directions that are determined so far."""
        noise = np.where(np.isinf(self.noise), abs(self.system.H).max(2) + self.tiny, self.noise)
        rows = self.system.H @ self.sensitivities / noise[..., None]
        rows[np.isnan(self.system.y)] = 0
        condition = np.ones(len(rows))
        for t, rank in enumerate(self.solution.determined):
            if rank:
                X = np.concatenate(rows[: t + 1])
                lengths = np.linalg.norm(X, axis=0)
                values = np.linalg.svd(X / np.where(lengths == 0, 1, lengths), compute_uv=False)
                condition[t] = 1 / max(values[rank - 1] / values[0], 1e-20)
        return condition

    def gives_up(self, cov):
        """Whether a smoother says, with reason, that the data leave some state undetermined."""
        known = np.isfinite(self.solution.smoothed.variance)
        unknown = np.isinf(np.einsum("tii->ti", cov))
        return self.condition[-1] > self.collinear and (known & unknown).any()

    def filter(self, mean, cov, first_step=0):
        excused = (self.condition > self.collinear) & np.isinf(cov).any((1, 2))
        excused[:first_step] = True
        # Not even QR does better than this on the first few rows.
        slack = 1 + DATA_ROUNDINGS * self.eps * self.condition / self.tolerance
        weight = np.where(excused, 0, 1 / slack)
        return self._moments(self.solution.filtered, mean, cov, weight)

    def smoother(self, mean, cov, lag_cov=None):
        exact = self.solution.smoothed
        error = self._moments(exact, mean, cov, np.ones(len(mean)))
        if lag_cov is None:
            return error
        sd = self._deviations(exact)
        scale = sd[:-1, :, None] * sd[1:, None, :]
        lagged = _ratio(lag_cov[:-1], self.solution.lag_cov[:-1], scale)
        return max(error, worst(lagged, "lag_cov"))

    def likelihood(self, value):
        exact = self.solution.log_likelihood
        count = np.isfinite(self.system.y).sum()
        allowance = ROUNDINGS * self.eps * (abs(exact) + count) + self.data_rounding * count**0.5
        size = abs(value - exact) / (1 + allowance / self.tolerance)
        return Error(size if np.isfinite(size) else np.inf, f"{value:.9g} for {exact:.9g}")

    def gradient(self, terms):
        """Relative to the slope, its terms, its scatter between sets of data, or one.

        The terms of a slope are the entries of the gradient times those of the change.
        """
        slopes = {name: x.sum() for name, x in terms.items()}
        # Where a rank is short, the likelihood jumps with F and H.
        jumps = self.solution.redundant or self.solution.determined[-1] < self.system.diffuse
        errors = [Error(0.0)]
        for name, (exact, scatter) in self.solution.slopes.items():
            if jumps and name in ("F", "H"):
                continue
            scale = max(1, abs(exact), scatter, np.linalg.norm(terms[name].ravel())) * (
                1 + self.data_rounding / self.tolerance
            )
            size = abs(slopes[name] - exact) / scale
            where = f"{name}: {slopes[name]:.7g} for {exact:.7g}"
            errors.append(Error(size if np.isfinite(size) else np.inf, where))
        return max(errors)

    def _size(self):
        smoothed = self.solution.smoothed
        return np.where(np.isinf(smoothed.variance), 0, abs(smoothed.mean)).max(0)

    def _deviations(self, exact):
        """The posterior's, with a floor for the variances that are zero or tend to it."""
        predicted = np.nan_to_num(self.solution.predicted.variance, posinf=0)
        variance = exact.variance.clip(0)
        rounded = self.typical + np.where(variance <= 1e-60 * predicted, predicted, 0)
        floor = ROUNDINGS * (self.eps * rounded + (self.eps * self._size()) ** 2 + self.tiny)
        # Exact readings drive variances to zero, and an error there is set against the usual one.
        exactly_read = (np.einsum("tii->ti", self.system.R) == 0).any()
        return np.sqrt(variance + floor / self.tolerance + exactly_read * self.typical)

    def _moments(self, exact, mean, cov, weight):
        sd = self._deviations(exact)
        if self.angles:
            mean = mean.copy()
            mean[:, 0] -= 2 * np.pi * np.round((mean - exact.mean)[:, 0] / (2 * np.pi))
        allowance = ROUNDINGS * self.eps * (abs(exact.mean) + self._size())
        scale = sd + (allowance + self.data_rounding * sd) / self.tolerance
        # A state that is known exactly still inherits the rounding of the data.
        scale += self.data_rounding * np.sqrt(self.typical) / self.tolerance
        means = _ratio(mean, exact.mean, scale)
        covs = _ratio(cov, exact.cov, sd[:, :, None] * sd[:, None, :])
        # An infinite variance must be reported, unless only a rounding makes it so.
        coupled = exact.growth * self.collinear**2 > (self.sensitivities**2).sum(2)
        hidden = np.isinf(exact.variance) & coupled & (np.einsum("tii->ti", cov) != np.inf)
        judged = weight > 0
        means[~judged] = covs[~judged] = hidden[~judged] = 0
        return max(
            worst(means * weight[:, None], "mean"),
            worst(covs * weight[:, None, None], "cov"),
            worst(np.where(hidden, np.inf, 0), "finite variance"),
        )


def _ratio(actual, exact, scale):
    """Zero where the scale is infinite: the moments of an undetermined state are placeholders."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isinf(scale), 0, abs(actual - exact) / scale)


def _over_steps(statistic, x, default):
    """For each column, a statistic of its finite entries."""
    columns = (column[np.isfinite(column)] for column in x.T)
    return np.array([statistic(column) if len(column) else default for column in columns])
