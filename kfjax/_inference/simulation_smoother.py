"""Drawing paths of the state of one track, given its measurements."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._forms.smoothing import Means, Pull
from kfjax._inference.simulation import key_at
from kfjax._inference.track import Frame, Outcome, Track, TrackFunction
from kfjax._methods.method import Details
from kfjax._model.angles import wrap
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._model.weights import largest
from kfjax._numerics.linalg import cholesky, diagonal, identity, rounding
from kfjax._numerics.loops import when

# What the smoother must keep.
SMOOTHER_FIELDS = "_move", "_sources", "cov", "mean", "predicted_cov"


@dataclasses.dataclass(frozen=True)
class SimulationSmoother:
    """The simulation smoother of Durbin and Koopman (Biometrika 89, 2002), on errors alone.

    It draws the noises, and from them the errors of the filter and then those of the smoother. The
    smoother's errors are distributed as the state is about its smoothed mean.
    """

    smoother: TrackFunction
    samples: int

    def __call__(self, track: Track) -> Outcome:
        def noise(frame: Frame, purpose: int, root: Float[Array, "n q"]) -> Means:
            shape = root.shape[1], self.samples
            return root @ jax.random.normal(key_at(frame, purpose), shape, root.dtype)

        def forward(carry: tuple[Means, Array], frame: Frame, row: Details) -> Any:
            error, carried = carry
            move, cov = row["_move"], row["_sources"].filtered_cov
            variances = diagonal(row["predicted_cov"])
            scale = jnp.where(variances < jnp.inf, variances, diagonal(cov))
            error = when(~carried, lambda _: noise(frame, 0, _root(cov, scale)), error)
            F, G = move.link.F, move.link.gain
            shock = noise(frame, 1, move.G @ _root(move.Q, diagonal(move.Q)))
            predicted = F @ error + shock
            v = move.evidence.H @ predicted + noise(frame, 2, cholesky(move.evidence.R))
            unexplained = (identity(len(F), F) - G @ F) @ error - G @ shock
            return (predicted - move.evidence.gain @ v, move.exists), (unexplained, v)

        def backward(carry: tuple[Pull, Means], frame: Frame, row: Any) -> Any:
            """The smoother's step for means, which carries the negative of their error."""
            later, start = carry
            fields, (unexplained, v) = row
            move, root = fields["_move"], fields["_sources"].start_root
            adjoint = later.before_update(move.evidence._replace(innovations=v)).adjoint
            pull = Pull(later.correction, adjoint).before_transition(move.link)
            pull = pull._replace(correction=pull.correction - unexplained)
            start = jnp.where(move.exists, start, noise(frame, 3, identity(len(start), start)))
            departure = root @ start - pull.correction
            return (pull, start), wrap(fields["mean"][None] + departure.T, frame.step.angles)

        outcome = self.smoother(track)
        fields, cov = outcome.fields, outcome.fields["cov"]
        n, d = fields["_sources"].start_root.shape[1:]
        zeros = jnp.zeros((n, self.samples), cov.dtype)
        errors = track.scan(forward, (zeros, jnp.array(False)), fields)[1]
        end = Pull(zeros, zeros), jnp.zeros((d, self.samples), cov.dtype)
        paths = track.scan(backward, end, (fields, errors), reverse=True)[1]
        unbounded = jnp.isinf(cov).any((1, 2)) & (outcome.fault == 0)
        fault = jnp.where(unbounded.any(), jnp.int32(Fault.UNDETERMINED), outcome.fault)
        step = jnp.where(unbounded.any(), unbounded.argmax().astype(jnp.int32), outcome.failed_step)
        fault = first_of(fault, fault_if(jnp.isnan(paths).any(), Fault.SMOOTHER))
        step = jnp.where(fault == 0, step, jnp.maximum(step, 0))
        paths = jnp.where(fault == 0, paths, jnp.nan)
        return Outcome(outcome.log_likelihood, fault, step, {"path": paths})


def _root(cov: Float[Array, "n n"], scale: Float[Array, " n"]) -> Float[Array, "n n"]:
    """An L with L L' = cov, where `cov` may hold the rounding of variances of this `scale`.

    Under a singular Q or R, some variances are nothing but rounding, of either sign. Cholesky's
    method takes the pivots that are largest for their scale first, so those can spoil no others.
    """
    least = rounding(cov) * diagonal(cov)
    scale = jnp.where(scale > 0, scale, jnp.inf)

    def peel(rest: Array, _: None) -> tuple[Array, Array]:
        variances = jnp.where(diagonal(rest) > abs(least), diagonal(rest), 0)
        pivot = largest(lax.stop_gradient(variances / scale))
        variance = jnp.where(pivot, variances, 0).sum()
        column = jnp.where(pivot[None], rest, 0).sum(1) * lax.rsqrt(variance + (variance == 0))
        bound = lax.stop_gradient(jnp.sqrt(variances * (variance > 0)))
        column = jnp.where(abs(column) <= 2 * bound, column, jnp.sign(column) * bound)
        return rest - jnp.outer(column, column), column

    return lax.scan(peel, cov, length=len(cov))[1].T
