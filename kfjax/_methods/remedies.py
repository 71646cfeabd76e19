"""Remedies for a filter that has grown too sure of itself: fading memory, and a floor under P.

Each is extra process noise that depends on P. The prediction and the smoother both take it from
`transition`, so they describe one and the same model, in whatever form.
"""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._methods.gaussian import GaussianFilter
from kfjax._methods.kalman import EKF
from kfjax._methods.method import Method, Updated
from kfjax._methods.normal import Normal, covariance_of
from kfjax._model.arrays import is_traced
from kfjax._model.checks import check_values
from kfjax._model.maps import Conditional, Noise
from kfjax._model.model import Model, Step
from kfjax._model.places import holds, placed
from kfjax._model.priors import Moments
from kfjax._model.shapes import as_covariance
from kfjax._model.values import as_value
from kfjax._numerics.linalg import diagonal, identity


class Remedy(GaussianFilter):
    """Does what `method` does, but for the noise that it adds to each transition."""

    method: GaussianFilter

    def _wrap(self, method: Method | None) -> None:
        method, name = EKF() if method is None else method, type(self).__name__
        if not is_plain(method):
            got = type(method).__name__ if isinstance(method, Method) else repr(method)
            raise ValueError(
                f"{name} wraps a plain Gaussian method, such as KF(), EKF() or UKF(), but got "
                f"{got}. With other wrappers it goes inside, as in Gated({name}(...))."
            )
        assert isinstance(method, GaussianFilter)
        self.method, self.lineariser, self.form = method, method.lineariser, method.form

    def adapt(self, model: Model) -> Self:
        method = self.method.adapt(model)
        return eqx.tree_at(
            lambda m: (m.method, m.lineariser, m.form),
            self,
            (method, method.lineariser, method.form),
        )

    def init(self, step: Step) -> Normal:
        return self.method.init(step)

    def moments(self, belief: Normal, step: Step) -> Moments:
        return self.method.moments(belief, step)

    def update(self, belief: Normal, step: Step) -> Updated:
        return self.method.update(belief, step)


class FadingMemory(Remedy):
    """Any Gaussian method, with old measurements forgotten: P- = factor F P F' + Q.

    A reading that is k steps old has its weight divided by factor^k, so the memory is about
    1 / (factor - 1) steps. With F = I and Q = 0 this is exponentially weighted least squares.

    Args:
        method: The method to wrap. The default is `EKF()`, which is exact for a linear model.
        factor: One number, 1 or more. It multiplies a covariance, and so is the square of the alpha
            of some books. For uneven times use `PerStep`; to learn it, `Bounded(1.05, 1, inf)`.
    """

    factor: Any = eqx.field(metadata=holds("vector"))

    def __init__(self, method: Method | None = None, *, factor: Any) -> None:
        self._wrap(method)
        self.factor = as_value(factor, "factor")
        for place, value in placed(self.factor):
            if value.ndim != place.leading:
                raise ValueError(f"factor must be one number, but has shape {value.shape}.")
            if not is_traced(value) and not np.all((value >= 1) & (value < np.inf)):
                raise ValueError(
                    f"factor multiplies P at each step, so it is finite and at least 1, but is "
                    f"{value}. For a forgetting factor below 1, pass its inverse."
                )

    def transition(self, belief: Normal, step: Step) -> Conditional:
        given = self.method.transition(belief, step)
        error = self.form.as_noise(belief.spread)
        if (deviations := belief.deviations(self.form)) is not None:
            root = deviations.finite
            error = error.plus(root, identity(root.shape[1], root))
        G, P = error.factors()
        excess = jnp.where(self.factor >= 1, self.factor - 1, jnp.nan)
        return _noisier(given, given.A @ G, excess * P)


class CovarianceFloor(Remedy):
    """Any Gaussian method, with no variance that it uses or reports below a floor.

    What a variance lacks is added to it as independent noise, which keeps P positive semidefinite.

    Args:
        method: The method to wrap. The default is `EKF()`, which is exact for a linear model.
        floor: The least variance of each state, `(n,)`, with 0 for no floor, or one number for all.
    """

    floor: Any = eqx.field(metadata=holds("covariance"))

    def __init__(self, method: Method | None = None, *, floor: Any) -> None:
        self._wrap(method)
        self.floor = as_value(floor, "floor")
        for place, value in placed(self.floor):
            if value.ndim > place.leading + 1:
                raise ValueError(
                    f"floor has shape {value.shape}; expected a variance for each state, or one "
                    "for all. If it varies, wrap it in PerStep or PerTrack."
                )
        check_values(self, "method")

    def init(self, step: Step) -> Normal:
        belief = self.method.init(step)
        lack = self._lack(belief.moments(self.form, step.angles).cov)
        spread = self.form.marginalise(belief.spread, identity(len(lack), lack), Noise(lack))
        return belief._replace(spread=spread)

    def moments(self, belief: Normal, step: Step) -> Moments:
        mean, cov = self.method.moments(belief, step)
        floor = self._floor(len(mean))
        below = np.eye(len(mean), dtype=bool) & (cov < floor)
        return Moments(mean, jnp.where(below, floor, cov))

    def transition(self, belief: Normal, step: Step) -> Conditional:
        given = self.method.transition(belief, step)
        given = _noisier(given, given.A, self._lack(belief.moments(self.form, step.angles).cov))
        lack = self._lack(covariance_of(self.form, given, belief))
        return _noisier(given, identity(len(lack), lack), lack)

    def _floor(self, n: int) -> Float[Array, "n n"]:
        return as_covariance(self.floor, n, "floor", f"there are {n} state(s)")

    def _lack(self, cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """The diagonal matrix that brings `cov` up to the floor."""
        floor, variances = diagonal(self._floor(len(cov))), diagonal(cov)
        lack = jnp.where(variances >= floor, 0, floor - variances)
        return identity(len(cov), cov) * lack[None]


def is_plain(method: Any) -> bool:
    """Whether this is a Gaussian filter that predicts through its `transition`."""
    return isinstance(method, GaussianFilter) and type(method).predict is GaussianFilter.predict


def _noisier(given: Conditional, G: Float[Array, "n q"], Q: Float[Array, "q q"]) -> Conditional:
    """`given`, with the noise G w added."""
    return given._replace(noise=given.noise.plus(G, Q))
