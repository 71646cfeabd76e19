"""Maps from free coordinates to the values that each kind of learnable may take.

They run in NumPy, so that a search keeps double precision whatever the filter works in.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._model.probabilities import Probabilities
from kfjax._model.values import Bounded, Covariance, Learnable, Positive

Values = Float[np.ndarray, "..."]


class Domain(NamedTuple):
    """For each coordinate, how far it may go before rounding takes over, and its kind.

    `bounds` counts the bounds on the value. With one or two, the coordinate is a logarithm or the
    like: it has no unit, and the likelihood flattens exponentially as the value nears a bound.
    """

    low: Values
    high: Values
    bounds: Values


@dataclasses.dataclass(frozen=True)
class Interval:
    """Entry by entry: the identity, a shifted exponential or a logistic function."""

    low: Values
    high: Values

    def _choose(self, neither: Any, low: Any, high: Any, both: Any) -> Values:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(below, np.where(above, both, low), np.where(above, high, neither))

    @np.errstate(all="ignore")
    def free(self, value: Values) -> Values:
        up, down = np.log(value - self.low), -np.log(self.high - value)
        return self._choose(value, up, down, up + down)

    @np.errstate(all="ignore")
    def value(self, z: Values) -> Values:
        grown, width = np.exp(z), self.high - self.low
        between = np.where(
            z < 0, self.low + width / (1 + 1 / grown), self.high - width / (1 + grown)
        )
        return self._choose(z, self.low + grown, self.high - 1 / grown, between)

    @np.errstate(all="ignore")
    def pull(self, z: Values, gradient: Values) -> Values:
        """The gradient in the coordinates, from that in the value."""
        grown = np.exp(z)
        logistic = (self.high - self.low) / (2 + grown + 1 / grown)
        return gradient * self._choose(1, grown, 1 / grown, logistic)

    def touched(self, z: Values, chosen: Values) -> Values:
        """The entries that depend on any of the chosen coordinates."""
        return chosen

    def shifted(self, z: Values, change: Values) -> Values:
        """Each entry on its own after a change, which is bent so as to stay inside the range."""
        return self.value(z + change / self.pull(z, np.ones(())))

    @np.errstate(all="ignore")
    def domain(self, z: Values, dtype: Any) -> Domain:
        eps, far = float(np.finfo(dtype).eps), _far(dtype)
        lowest, highest = (
            np.maximum(np.log(8 * eps * abs(bound)), -far) for bound in (self.low, self.high)
        )
        width = np.log(self.high - self.low)
        low = self._choose(-np.inf, lowest, -far, lowest - width)
        high = self._choose(np.inf, far, -highest, width - highest)
        return Domain(*(np.broadcast_to(x, z.shape) for x in (low, high, self._choose(0, 1, 1, 2))))


@dataclasses.dataclass(frozen=True)
class Definite:
    """A covariance matrix, from the logarithms of its variances and its partial correlations.

    M = C C', where C[i, j] = s[i] tanh(z[i, j]) prod(sech(z[i, :j])) below the diagonal, and
    s[i]^2 = exp(z[i, i]). A change of units only shifts the z[i, i].
    """

    size: int

    def free(self, value: Values) -> Values:
        C = np.linalg.cholesky(value)
        later = np.sqrt(_sum_after(C**2))
        z = np.arcsinh(C / np.where(later > 0, later, 1))
        z[..., *np.diag_indices(self.size)] = np.log(np.diagonal(value, 0, -2, -1))
        return self._packed(z)

    def value(self, z: Values) -> Values:
        tanh, length = self._factors(z)
        M = (tanh * length) @ np.swapaxes(tanh * length, -1, -2)
        return (M + np.swapaxes(M, -1, -2)) / 2

    def pull(self, z: Values, gradient: Values) -> Values:
        """The gradient in the coordinates, from that in the value."""
        tanh, length = self._factors(z)
        C = tanh * length
        by_C = (gradient + np.swapaxes(gradient, -1, -2)) @ C
        result = by_C * length * (1 - tanh**2) - tanh * _sum_after(by_C * C)
        result[..., *np.diag_indices(self.size)] = (by_C * C).sum(-1) / 2
        return self._packed(result)

    def domain(self, z: Values, dtype: Any) -> Domain:
        variance = self._packed(np.eye(self.size, dtype=bool))
        tightest = np.arccosh((256 * float(np.finfo(dtype).eps)) ** -0.5)
        high = np.broadcast_to(np.where(variance, _far(dtype), tightest), z.shape)
        return Domain(-high, high, np.broadcast_to(np.where(variance, 1, 2), z.shape))

    def jacobian(self, z: Values) -> Float[np.ndarray, "... n n coordinates"]:
        """The derivative of each entry in each coordinate."""
        n = self.size
        basis = np.eye(n * n).reshape(n, n, n, n)
        return self.pull(z[..., None, None, :], basis)

    def shifted(self, z: Values, change: Values) -> Values:
        M = self.value(z)
        return np.where(np.eye(self.size), M * np.exp(change / M), M + change)

    def touched(self, z: Values, chosen: Values) -> Values:
        square = np.zeros((*chosen.shape[:-1], self.size, self.size), bool)
        square[..., *np.tril_indices(self.size)] = chosen
        variance = np.diagonal(square, 0, -2, -1)
        so_far = np.logical_or.accumulate(np.tril(square, -1), -1)
        below = np.tril(so_far | np.diagonal(so_far, 0, -2, -1)[..., None, :], -1)
        return below | np.swapaxes(below, -1, -2) | variance[..., :, None] | variance[..., None, :]

    def _packed(self, square: Values) -> Values:
        return square[..., *np.tril_indices(self.size)]

    def _factors(self, z: Values) -> tuple[Values, Values]:
        """Two matrices whose product, entry by entry, is C."""
        square = np.zeros((*z.shape[:-1], self.size, self.size))
        square[..., *np.tril_indices(self.size)] = z
        below, std = np.tril(square, -1), np.exp(np.diagonal(square, 0, -2, -1) / 2)
        cosh = np.cosh(below)
        return np.tanh(below) + np.eye(self.size), std[..., None] * cosh / np.cumprod(cosh, -1)


@dataclasses.dataclass(frozen=True)
class Simplex:
    """Rows that sum to one, by breaking a stick: each entry takes logistic(z) of what is left.

    The last `possible` entry of a row takes all that is left, and so has no coordinate.
    """

    possible: np.ndarray

    @np.errstate(all="ignore")
    def free(self, value: Values) -> Values:
        return self._packed(np.log(value) - np.log(_sum_after(value)))

    def value(self, z: Values) -> Values:
        taken, left = self._shares(z)
        return taken * np.cumprod(np.insert(left[..., :-1], 0, 1, -1), -1)

    def pull(self, z: Values, gradient: Values) -> Values:
        """The gradient in the coordinates, from that in the value."""
        (taken, left), terms = self._shares(z), gradient * self.value(z)
        return self._packed(terms * left - taken * _sum_after(terms))

    def domain(self, z: Values, dtype: Any) -> Domain:
        high = np.full(z.shape, -np.log(8 * float(np.finfo(dtype).eps)))
        return Domain(-high, high, np.full(z.shape, 2))

    def _beside(self, coordinates: Values) -> Values:
        """Each coordinate in the place of its entry, and zero for an entry that has none."""
        full = np.zeros(self.possible.shape, coordinates.dtype)
        full[self._moves] = coordinates.ravel()
        return full

    def jacobian(self, z: Values) -> Float[np.ndarray, "... coordinates"]:
        units = (self._beside(np.broadcast_to(unit, z.shape)) for unit in np.eye(z.shape[-1]))
        taken = self._shares(z)[0]
        relative = np.stack([unit - np.cumsum(taken * unit, -1) for unit in units], -1)
        return self.value(z)[..., None] * relative

    def shifted(self, z: Values, change: Values) -> Values:
        p, logistic = self.value(z), Interval(np.zeros(()), np.ones(()))
        return np.where(change == 0, p, logistic.shifted(logistic.free(p), change))

    def touched(self, z: Values, chosen: Values) -> Values:
        """An entry that has gone to zero leaves the odds of the others free."""
        p, pull = self.value(z), abs(self.jacobian(z))
        chosen = chosen.reshape(*z.shape[:-1], *[1] * (p.ndim - z.ndim + 1), -1)
        return (pull * chosen).sum(-1) > 0.01 * p * (1 - p)

    @property
    def _moves(self) -> np.ndarray:
        return self.possible & (_sum_after(self.possible.astype(int)) > 0)

    def _packed(self, full: Values) -> Values:
        """The first axis, perhaps of tracks, stays if it divides the coordinates evenly."""
        counts = self._moves.reshape(len(full), -1).sum(1)
        even = full.ndim > 1 and (counts == counts[0]).all()
        return full[self._moves].reshape((len(full), -1) if even else -1)

    def _shares(self, z: Values) -> tuple[Values, Values]:
        full = np.where(self._moves, self._beside(z), np.where(self.possible, np.inf, -np.inf))
        return np.exp(-np.logaddexp(0, -full)), np.exp(-np.logaddexp(0, full))


Bijection = Interval | Definite | Simplex


def bijection_for(marker: Learnable, shape: tuple[int, ...]) -> Bijection:
    if isinstance(marker, Covariance):
        return Definite(shape[-1])
    if isinstance(marker, Probabilities):
        possible = marker.possible or np.ones(shape, bool).tobytes()
        return Simplex(np.frombuffer(possible, bool).reshape(shape))
    low, high = 0.0 if isinstance(marker, Positive) else -np.inf, np.inf
    if isinstance(marker, Bounded):
        low, high = marker.low, marker.high
    return Interval(np.asarray(low, float), np.asarray(high, float))


def _far(dtype: Any) -> float:
    """The logarithm of the largest number whose square the filter can still take."""
    return float(np.log(np.finfo(dtype).max)) / 2 - 2


def _sum_after(a: Values) -> Values:
    """For each entry, the sum of those to its right."""
    total = np.zeros_like(a)
    total[..., :-1] = np.cumsum(a[..., :0:-1], -1)[..., ::-1]
    return total
