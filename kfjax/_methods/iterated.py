"""The choice of an iterated smoother. The passes themselves are a driver's work."""

from typing import ClassVar, Self

import equinox as eqx

from kfjax._methods.bank import BankFilter
from kfjax._methods.method import Method
from kfjax._methods.wrapper import Wrapper
from kfjax._model.arrays import as_count
from kfjax._model.choices import find
from kfjax._model.model import Model


class IteratedSmoother(Wrapper):
    """Makes `smooth` run several passes, each linearised about the last one's smoothed estimates.

    Around `EKF()` this is the Gauss-Newton method for the most probable path. Around `UKF()` or
    `CKF()` it is the iterated posterior linearisation smoother. `keep=["change"]` gives how far the
    last pass moved each estimate, in its standard deviations: near zero once it has converged.
    Everywhere but in `smooth`, it is just the method that it wraps.

    Args:
        method: A Gaussian method, which may be `Gated` or `StudentT`. The default is the model's.
        iterations: The number of passes, of which the first is the ordinary smoother.
    """

    outermost: ClassVar[bool] = True
    iterations: int = eqx.field(static=True)

    def __init__(self, method: Method | None = None, *, iterations: int = 5) -> None:
        self.method, self.iterations = method, as_count(iterations, "iterations")

    def adapt(self, model: Model) -> Self:
        adapted = super().adapt(model)
        for bank in find(BankFilter, adapted):
            raise ValueError(
                f"IteratedSmoother linearises about a single path, but {type(bank).__name__} "
                "follows several. Give it a Gaussian method, such as EKF() or UKF()."
            )
        return adapted
