"""The kernel that smooths a track several times, each linearised about the time before."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjax._inference.sequential import Smoother
from kfjax._inference.track import Frame, Outcome, Track
from kfjax._methods.iterated import IteratedSmoother
from kfjax._methods.method import Method
from kfjax._model.angles import wrap
from kfjax._model.priors import Moments
from kfjax._numerics.linalg import diagonal, safe_divide
from kfjax._numerics.loops import select

# An exact measurement leaves no smoothed spread along itself, and sigma points then find no slope
# there. This share of the predicted covariance gives them room. It is not added to any estimate.
_ROOM = 1e-13


def smoother_for(method: Method, keep: tuple[str, ...]) -> Callable[[Track], Outcome]:
    """The kernel that smooths with this method."""
    if isinstance(method, IteratedSmoother) and method.iterations > 1:
        return Passes(keep, method.iterations)
    return Smoother(keep)


@dataclasses.dataclass(frozen=True)
class Passes:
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
