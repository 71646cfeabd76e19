"""The Kalman filter and the extended Kalman filter: named choices of a lineariser and a form."""

from typing import Self

from kfjax._forms.form import Form
from kfjax._forms.named import form_named
from kfjax._linearisers.taylor import FirstOrder
from kfjax._methods.gaussian import GaussianFilter
from kfjax._model.model import Model


class KF(GaussianFilter):
    """The exact Kalman filter, for a linear model.

    Args:
        form: How the covariance is held: "standard", "joseph", "sqrt", "ud" or "information".
        sequential: Whether to take a measurement one scalar at a time. By default the form decides.
    """

    def __init__(self, form: str | Form = "joseph", *, sequential: bool | None = None) -> None:
        self.lineariser = FirstOrder()
        self.form = form_named(form, sequential)

    def adapt(self, model: Model) -> Self:
        if not model.linear:
            part = "sensor is" if model.dynamics.linear else "dynamics are"
            raise ValueError(f"KF needs a linear model, but the {part} not. Use EKF() or UKF().")
        return super().adapt(model)


class EKF(GaussianFilter):
    """The extended Kalman filter, with Jacobians by `jax.jacfwd`. Arguments are as for `KF`."""

    def __init__(self, form: str | Form = "joseph", *, sequential: bool | None = None) -> None:
        self.lineariser = FirstOrder()
        self.form = form_named(form, sequential)
