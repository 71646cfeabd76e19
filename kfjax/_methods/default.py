"""The method that runs when the user names none."""

from typing import Any

from kfjax._methods.gaussian_sum import GaussianSum
from kfjax._methods.imm import IMM
from kfjax._methods.kalman import EKF, KF
from kfjax._methods.method import Method
from kfjax._model.choices import each_mode, find, switching_in
from kfjax._model.mixture import AbstractMixture
from kfjax._model.model import Model, require_model


def method_for(model: Any, method: Any) -> Method:
    """`method`, or the default for this model, made ready to run."""
    require_model(model)
    if method is None:
        method = _default(model)
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be such as kfjax.EKF() or kfjax.KF(form='sqrt'), with the brackets, but "
            f"is {method!r}."
        )
    _check_choices(model, method)
    return method.adapt(model)


def _default(model: Model) -> Method:
    linear = model.sensor.linear and all(mode.linear for mode in each_mode(model.dynamics))
    method = KF() if linear else EKF()
    if switching_in(model.dynamics) is None:
        return GaussianSum(method) if find(AbstractMixture, model) else method
    if find(AbstractMixture, (model.dynamics, model.sensor)):
        method = GaussianSum(method, components=1)
    return GaussianSum(IMM(method)) if find(AbstractMixture, model.prior) else IMM(method)


def _check_choices(model: Model, method: Method) -> None:
    """A method for one Gaussian must not be left to blur a mixture, or several modes, into one."""
    name = type(method).__name__
    if not find(GaussianSum, method):
        for part in ("prior", "dynamics", "sensor"):
            if find(AbstractMixture, getattr(model, part)):
                raise ValueError(
                    f"There is a Mixture in the {part}, which {name} cannot carry. Leave out "
                    "method=, or use GaussianSum(method), such as GaussianSum(EKF())."
                )
    if switching_in(model.dynamics) is not None and not find(IMM, method):
        raise ValueError(
            f"The dynamics are Switching, but {name} follows a single mode. Leave out method=, or "
            "use IMM(method), such as IMM(EKF())."
        )
