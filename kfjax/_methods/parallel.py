"""The choice to run in parallel over time. The scan itself is a driver's work."""

from typing import ClassVar, Self

import equinox as eqx

from kfjax._forms.covariance import CovarianceForm
from kfjax._methods.method import Method
from kfjax._methods.remedies import Remedy, is_plain
from kfjax._methods.wrapper import Wrapper
from kfjax._model.arrays import as_count
from kfjax._model.diffuse import is_diffuse
from kfjax._model.model import Model


class Parallel(Wrapper):
    """Runs a Gaussian method over all the steps at once, by an associative scan.

    The results are those of `method`. They take several times the work, but only about log T stages
    one after another, which suits a long series on an accelerator. On a CPU it is slower.

    A linear model takes one scan. Any other is linearised about the last scan's estimates, and
    scanned again until they settle. Every step is then checked against the sequential equations,
    and a track that does not satisfy them fails with `Fault.PARALLEL`.

    Args:
        method: `KF`, `EKF`, `UKF`, `CKF` or `LinearisedKF`, in the standard form or Joseph's. The
            default is the model's own.
        iterations: The most scans. The default is one where that is exact, and otherwise 100.
    """

    iterations: int | None = eqx.field(static=True)
    outermost: ClassVar[bool] = True

    def __init__(self, method: Method | None = None, *, iterations: int | None = None) -> None:
        if isinstance(method, Method):
            _check(method)
        self.method = method
        self.iterations = None if iterations is None else as_count(iterations, "iterations")

    def adapt(self, model: Model) -> Self:
        if is_diffuse(model.prior):
            raise ValueError(
                "Parallel cannot start from a Diffuse prior. Use a wide Gaussian, or the "
                "sequential method."
            )
        adapted = super().adapt(model)
        _check(adapted.method)
        return adapted


def _check(method: Method) -> None:
    if not is_plain(method) or isinstance(method, Remedy):
        raise ValueError(
            f"Parallel cannot run {type(method).__name__}, whose steps are not linear-Gaussian "
            "maps that combine in any grouping. Use KF(), EKF() or UKF(), or leave Parallel out."
        )
    if not isinstance(getattr(method, "form", None), CovarianceForm):
        raise ValueError(
            "Parallel combines covariances as they stand, so it would not keep what this method's "
            "form offers. Use form='joseph' or 'standard', or leave Parallel out."
        )
