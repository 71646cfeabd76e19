"""The Kalman filter and its nonlinear kin: named choices of a lineariser and a form."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from kfjax._forms.form import Form
from kfjax._forms.named import Sequential, form_named
from kfjax._linearisers.sigma_points import SigmaPoints
from kfjax._linearisers.taylor import FirstOrder, SecondOrder
from kfjax._methods.gaussian import GaussianFilter
from kfjax._methods.mode import towards_mode
from kfjax._methods.normal import Normal
from kfjax._model.arrays import as_count
from kfjax._model.checks import check_values
from kfjax._model.maps import Conditional
from kfjax._model.model import Model, Step
from kfjax._model.places import holds
from kfjax._model.priors import Moments
from kfjax._model.shapes import as_vector
from kfjax._model.values import as_value


class KF(GaussianFilter):
    """The exact Kalman filter, for a linear model.

    Args:
        form: How the covariance is held: "standard", "joseph", "sqrt", "ud" or "information".
        sequential: Whether to take a measurement one scalar at a time. By default the form decides.
            With "sqrt", "carlson" or "potter" also names the scalar update.
    """

    defers_diffuse_start: ClassVar[bool] = True

    def __init__(self, form: str | Form = "joseph", *, sequential: Sequential = None) -> None:
        self.lineariser = FirstOrder()
        self.form = form_named(form, sequential)

    def adapt(self, model: Model) -> Self:
        if not model.linear:
            part = "sensor is" if model.dynamics.linear else "dynamics are"
            raise ValueError(f"KF needs a linear model, but the {part} not. Use EKF() or UKF().")
        return super().adapt(model)


class EKF(GaussianFilter):
    """The extended Kalman filter, with derivatives by `jax.jacfwd`.

    Args:
        form: As for `KF`.
        iterations: How many times to linearise the sensor, each at the latest estimate and always
            updating the same prior. This is the Gauss-Newton method, with steps that shorten where
            they would overshoot, and it converges to the mode of the posterior.
        order: 2 adds the Hessians' terms to the mean and the covariance, which are then exact for a
            quadratic function. With `iterations`, the sensor's terms are added about the mode.
        sequential: As for `KF`.
    """

    iterations: int = eqx.field(static=True)
    defers_diffuse_start: ClassVar[bool] = True

    def __init__(
        self,
        form: str | Form = "joseph",
        *,
        iterations: int = 1,
        order: int = 1,
        sequential: Sequential = None,
    ) -> None:
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, but is {order!r}.")
        self.lineariser = FirstOrder() if order == 1 else SecondOrder()
        self.form = form_named(form, sequential)
        self.iterations = as_count(iterations, "iterations")

    def observation(self, belief: Normal, step: Step) -> Conditional:
        function = step.observation(belief.mean)
        if self.iterations == 1 or function.linear or step.near is not None:
            return super().observation(belief, step)
        mode = towards_mode(self, belief, step, self.iterations - 1)
        return self.observation_near(mode, belief, step)


class LinearisedKF(GaussianFilter):
    """The Kalman filter on a model that is linearised about a given trajectory.

    Its gains and covariances do not depend on the measured values. The estimates are of the whole
    state, not of its departure from the trajectory, which need not obey the dynamics.

    Args:
        nominal: `PerStep(states)` for a trajectory `(T, n)`, `PerTrack(PerStep(states))` for one
            to each track, or a single operating point `(n,)`.
        form: As for `KF`.
        sequential: As for `KF`.
    """

    nominal: Any = eqx.field(metadata=holds("vector"))

    def __init__(
        self, nominal: Any, form: str | Form = "joseph", *, sequential: Sequential = None
    ) -> None:
        self.lineariser = FirstOrder()
        self.form = form_named(form, sequential)
        self.nominal = as_value(nominal, "nominal")
        check_values(self, "method")

    def near(self, belief: Normal, step: Step) -> Moments:
        if step.near is not None:
            return step.near
        name = "nominal, at one step (a trajectory is given as PerStep(states)),"
        point = jnp.asarray(as_vector(self.nominal, len(belief.mean), name), belief.mean.dtype)
        return Moments(point, self.moments(belief, step).cov)


class UKF(GaussianFilter):
    """The unscented Kalman filter, which finds moments from 2n + 1 points instead of derivatives.

    A linear part of the model is used as it stands, exactly and at no extra cost.

    Args:
        form: As for `KF`.
        alpha: The points lie alpha sqrt(n + kappa) standard deviations from the mean. A tiny value
            loses accuracy to rounding.
        beta: The centre's extra weight in the covariance; 2 suits a Gaussian.
        kappa: See `alpha`.
        sequential: As for `KF`.
    """

    def __init__(
        self,
        form: str | Form = "joseph",
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        sequential: Sequential = None,
    ) -> None:
        if not (alpha > 0 and math.isfinite(alpha + beta + kappa)):
            raise ValueError(
                "alpha must be above zero, and alpha, beta and kappa finite, but they are "
                f"{alpha}, {beta} and {kappa}."
            )
        self.lineariser = SigmaPoints(float(alpha), float(beta), float(kappa))
        self.form = form_named(form, sequential)


class CKF(GaussianFilter):
    """The cubature Kalman filter: 2n points of equal weight. Arguments are as for `KF`."""

    def __init__(self, form: str | Form = "joseph", *, sequential: Sequential = None) -> None:
        self.lineariser = SigmaPoints(alpha=1.0, beta=0.0, kappa=0.0)
        self.form = form_named(form, sequential)
