"""Iterated smoothing: several passes over a track, each linearised about the one before."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from kfjax._inference.functions import TrackFunctions
from kfjax._inference.sequential import Smoother
from kfjax._inference.track import Frame, Outcome, Track, TrackFunction
from kfjax._methods.method import Method
from kfjax._methods.wrapper import Wrapper
from kfjax._model.angles import wrap
from kfjax._model.arrays import as_count
from kfjax._model.model import Model
from kfjax._model.priors import Moments
from kfjax._numerics.linalg import diagonal, safe_divide
from kfjax._numerics.loops import select

# An exact measurement leaves no smoothed spread along itself, and sigma points then find no slope
# there. This share of the predicted covariance gives them room. It is not added to any estimate.
_ROOM = 1e-13


class IteratedSmoother(Wrapper, TrackFunctions):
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
        if adapted.carries_mixture:
            name = type(adapted.method).__name__
            raise ValueError(
                f"IteratedSmoother linearises about a single path, but {name} "
                "follows several. Give it a Gaussian method, such as EKF() or UKF()."
            )
        return adapted

    def smoother(self, keep: tuple[str, ...]) -> TrackFunction:
        if self.iterations == 1:
            return self.one_pass_smoother(keep)
        return IteratedSmoothing(keep, self.iterations)

    def fixed_lag_smoother(self, keep: tuple[str, ...], lag: int, longest: int) -> TrackFunction:
        raise ValueError("IteratedSmoother works on whole tracks, so it cannot take a lag.")


@dataclasses.dataclass(frozen=True)
class IteratedSmoothing:
    """Keeps what `Smoother` does, from the last of `count` passes, and offers "change"."""

    keep: tuple[str, ...]
    count: int

    def __call__(self, track: Track) -> Outcome:
        smoother = Smoother(
            tuple(sorted({*self.keep, "mean", "cov", "predicted_cov"} - {"change"}))
        )
        angles = track.frame(0).step.angles

        def again(carry: tuple[Outcome, Any], _: None) -> tuple[tuple[Outcome, Any], None]:
            last, old = carry[0], carry[0].fields
            room = jnp.where(jnp.isfinite(old["predicted_cov"]), _ROOM * old["predicted_cov"], 0)
            new = smoother(_Guided(**vars(track), near=Moments(old["mean"], old["cov"] + room)))
            new = select(last.fault == 0, new, last)  # the first failure is the one to report
            return (new, wrap(new.fields["mean"] - old["mean"], angles)), None

        first = smoother(track)
        start = first, jnp.zeros_like(first.fields["mean"])
        outcome, moved = lax.scan(again, start, length=self.count - 1)[0]
        variances = lax.stop_gradient(jax.vmap(diagonal)(outcome.fields["cov"]))
        change = safe_divide(abs(moved), jnp.sqrt(jnp.maximum(variances, 0)))
        fields = outcome.fields | {"change": change}
        return outcome._replace(fields={name: fields[name] for name in self.keep})


@dataclasses.dataclass(frozen=True)
class _Guided(Track):
    """A track whose steps each say where to linearise."""

    near: Moments

    def scan(
        self, body: Callable[..., Any], carry: Any, xs: Any = None, *, reverse: bool = False
    ) -> tuple[Any, Any]:
        def guided(carry: Any, frame: Frame, row: tuple[Moments, Any]) -> Any:
            step = dataclasses.replace(frame.step, near=row[0])
            return body(carry, frame._replace(step=step), row[1])

        return super().scan(guided, carry, (self.near, xs), reverse=reverse)
