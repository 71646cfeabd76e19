"""Whether innovations are white, and centred on zero."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from kfjax._execution.estimates import Estimates
from kfjax._model.arrays import as_count
from kfjax.diagnostics._innovations import Innovations, innovations_of, ratio, tail_of

# With enough data any model is rejected. A correlation below this passes, and so does a mean below
# this many standard deviations.
_NEGLIGIBLE = 0.05
# A robust method acts on only part of a large innovation, and so meets the rest again. Under a
# right Gaussian model, Student's t leaves a correlation of about 0.1.
_FROM_ROBUSTNESS = 0.1
_BEYOND_CHANCE = 3.0  # standard errors
_LAGS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Whiteness:
    """The Ljung-Box test on each component of the whitened innovations.

    Attributes:
        autocorrelation: `(m, lags)`, from lag 1. A lag counts that component's measurements.
        stderr: Of each autocorrelation, under a right model.
        statistic: `(m,)`, chi-squared with a degree of freedom for each lag that has data.
        p_value: `(m,)`.
        passed: `(m,)`: whether chance explains the correlations, or they are all negligible.
    """

    autocorrelation: Float[np.ndarray, "m lags"] = dataclasses.field(repr=False)
    stderr: Float[np.ndarray, "m lags"] = dataclasses.field(repr=False)
    statistic: Float[np.ndarray, " m"]
    p_value: Float[np.ndarray, " m"]
    passed: Bool[np.ndarray, " m"]

    @property
    def ok(self) -> bool:
        """Whether every component passed."""
        return bool(self.passed.all())


@dataclasses.dataclass(frozen=True, eq=False)
class Bias:
    """A t test on the mean of each component of the whitened innovations.

    Attributes:
        mean: `(m,)`, in predicted standard deviations. Positive if measurements exceed predictions.
        stderr: `(m,)`, from the innovations' own spread and correlation.
        p_value: `(m,)`, two-sided.
        passed: `(m,)`: whether chance explains the mean, or it is below 0.05 of the spread.
    """

    mean: Float[np.ndarray, " m"]
    stderr: Float[np.ndarray, " m"]
    p_value: Float[np.ndarray, " m"]
    passed: Bool[np.ndarray, " m"]

    @property
    def ok(self) -> bool:
        """Whether every component passed."""
        return bool(self.passed.all())


def whiteness(
    estimates: Estimates | Innovations, *, lags: int | None = None, level: float = 0.99
) -> Whiteness:
    """Test that no innovation predicts a later one, from estimates that kept "whitened".

    Args:
        estimates: From `filter` or `smooth`. Tracks are pooled, and no pair spans two of them.
        lags: How many to test. The default is 10, or fewer for under 100 measurements.
        level: The probability with which a right model passes in all components.
    """
    found = innovations_of(estimates)
    if lags is None:
        lags = int(np.clip(found.counted.sum() // 10, 1, _LAGS))
    lags = as_count(lags, "lags")
    m = found.whitened.shape[1]
    each = [_autocorrelation(*found.component(j), lags) for j in range(m)]
    correlation, stderr = np.moveaxis(np.array(each), 1, 0)
    dof = np.isfinite(correlation).sum(1)
    statistic = np.where(dof > 0, np.nansum((correlation / stderr) ** 2, 1), np.nan)
    p_value = special.chdtrc(dof, statistic)
    if found.robust:
        # The method's own correlation makes the p-value small, so a lag must stand out by itself.
        excess = abs(correlation - np.clip(correlation, 0, _FROM_ROBUSTNESS))
        large = (excess > np.maximum(_NEGLIGIBLE, _BEYOND_CHANCE * stderr)).any(1)
    else:
        # A lag with few pairs is large by chance, and must not lend that to another's certainty.
        large = (abs(correlation) > np.maximum(_NEGLIGIBLE, stderr)).any(1)
    passed = ~((p_value < tail_of(level) / m) & large)
    return Whiteness(correlation, stderr, statistic, p_value, passed)


def bias(estimates: Estimates | Innovations, *, level: float = 0.99) -> Bias:
    """Test that the innovations have a mean of zero. The arguments are as for `whiteness`."""
    found = innovations_of(estimates)
    m = found.whitened.shape[1]
    mean, spread, count = np.array([_mean(*found.component(j)) for j in range(m)]).T
    stderr = spread / np.sqrt(count)
    with np.errstate(divide="ignore", invalid="ignore"):  # innovations may all be the same
        p_value = 2 * special.stdtr(np.maximum(count - 1, 1), -abs(mean) / stderr)
    passed = ~((p_value < tail_of(level) / m) & (abs(mean) > _NEGLIGIBLE * spread))
    return Bias(mean, stderr, p_value, passed)


def _lagged(
    w: Float[np.ndarray, " k"], track: Int[np.ndarray, " k"], lags: int
) -> tuple[Float[np.ndarray, " lags"], Float[np.ndarray, " lags"]]:
    """The sum of products at each lag within tracks, and the number of pairs in it."""
    sums, pairs = np.zeros(lags), np.zeros(lags)
    for lag in range(1, lags + 1):
        same = track[lag:] == track[:-lag]
        sums[lag - 1], pairs[lag - 1] = (w[lag:] * w[:-lag] * same).sum(), same.sum()
    return sums, pairs


def _autocorrelation(w: np.ndarray, track: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    (sums, pairs), n = _lagged(w, track, lags), len(w)
    return ratio(sums * n, pairs * (w**2).sum()), np.sqrt(ratio(n, pairs * (n + 2)))


def _mean(w: np.ndarray, track: np.ndarray) -> tuple[float, float, float]:
    """The mean, the standard deviation, and the effective number of independent values."""
    if len(w) < 2:
        return np.nan, np.nan, np.nan
    centred = w - w.mean()
    sums, _ = _lagged(centred, track, min(len(w) // 10, _LAGS))
    persistence = np.fmax(1 + 2 * ratio(sums.sum(), (centred**2).sum()), 1)
    return w.mean(), w.std(ddof=1), len(w) / persistence
