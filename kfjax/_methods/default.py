"""The method that runs when the user names none."""

from typing import Any

from kfjax._methods.kalman import EKF, KF
from kfjax._methods.method import Method
from kfjax._model.model import Model


def method_for(model: Any, method: Any) -> Method:
    """`method`, or the default for this model, made ready to run."""
    if not isinstance(model, Model):
        hint = " Pass its `.model`." if isinstance(getattr(model, "model", None), Model) else ""
        raise ValueError(
            f"The first argument must be a Model(dynamics, sensor, prior), but is a "
            f"{type(model).__name__}.{hint}"
        )
    if method is None:
        method = KF() if model.linear else EKF()
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be such as kfjax.EKF() or kfjax.KF(form='sqrt'), with the brackets, but "
            f"is {method!r}."
        )
    return method.adapt(model)
