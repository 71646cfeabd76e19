"""Process noise that is correlated with the measurement noise.

The state gains e ~ N(0, I), and the measurement noise is v = L e, with L L' = R. Then w is a part
that e explains and a part that is independent of it, and an ordinary filter is exact.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from kfjax._model.arrays import is_traced
from kfjax._model.choices import find
from kfjax._model.dynamics import Dynamics, LinearDynamics
from kfjax._model.functions import Instant, asked_for, is_function
from kfjax._model.inspection import at_start, observation
from kfjax._model.maps import Conditional, Map, Noise, Vector
from kfjax._model.mixture import AbstractMixture
from kfjax._model.model import Model
from kfjax._model.places import holds
from kfjax._model.printing import Call, Joined, Whole, Words, call_to
from kfjax._model.priors import Gaussian
from kfjax._model.sensors import AbstractSensor, NoisySensor
from kfjax._model.shapes import as_matrix
from kfjax._model.values import resolve
from kfjax._numerics.linalg import cholesky, diagonal, identity, ldl, rounding
from kfjax.transforms._appended import AppendedMap, AppendedPrior, lengthened, padded
from kfjax.transforms._markers import a_step_ahead, argument, pinned
from kfjax.transforms._wrappers import NewStateDynamics, WrappedSensor, angles_of, innermost


def same_step_correlation(model: Model, cross_cov: Any) -> Model:
    """The model in which C = E[w(k) v(k)']: the noise in a reading also drives the next move.

    The update is the ordinary one, and the predictor gain is (F P H' + G C) S^-1.

    Args:
        model: The system, linear or not.
        cross_cov: C, `(q, m)`, for the q components of w and the m of v.

    Returns:
        A model with m more states, after the original ones. They hold L^-1 v, where L is the
        Cholesky factor of R.
    """
    return _correlated(pinned(model), cross_cov, ahead=False)


def previous_step_correlation(model: Model, cross_cov: Any) -> Model:
    """The model in which C = E[w(k-1) v(k)']: the noise in a move also enters the next reading.

    With G = I, the gain is K = (P H' + C)(H P H' + R + H C + C' H')^-1, and P+ = P - K (H P + C').
    The first reading is independent of the prior. Entry t of a `PerStep` C belongs to the move
    from t to t + 1. The arguments and the result are as for `same_step_correlation`.
    """
    model = pinned(model)
    sensor = resolve(innermost(model.sensor))
    function = isinstance(sensor, NoisySensor) and is_function(sensor.R)
    if function and {"u", "dt"} & set(asked_for(sensor.R, "sensor.R", sensor.params)):
        raise ValueError(
            "previous_step_correlation needs R a step ahead, where u and dt are not yet known. "
            "Give R what it needs of them as a PerStep value in params."
        )
    return _correlated(model, cross_cov, ahead=True)


def _correlated(model: Model, C: Any, *, ahead: bool) -> Model:
    if find(AbstractMixture, model.sensor):
        raise ValueError("Correlated noise needs a Gaussian R, but this sensor has a Mixture.")
    C = argument(C, "cross_cov", model)
    m = shape[-1] if len(shape := np.shape(at_start(C))) > 1 else 1
    sensor = a_step_ahead(model.sensor, "previous_step_correlation") if ahead else model.sensor
    dynamics = CorrelatedDynamics(
        **lengthened(model.dynamics, m, "noise"), sensor=sensor, m=m, ahead=ahead, C=C
    )
    _check_jointly(*at_start((model.dynamics, sensor, C)), m)
    return Model(
        dynamics,
        NoiselessSensor(model.sensor, angles_of(model.sensor), m),
        AppendedPrior(model.prior, Gaussian(np.zeros(m, np.float32), 1.0)),
    )


class CorrelatedDynamics(NewStateDynamics):
    """x' = f(x) + G (M e + rest), where e is that of this step or, if `ahead`, of the next."""

    sensor: AbstractSensor  # for its R
    m: int = eqx.field(static=True)
    ahead: bool = eqx.field(static=True)
    C: Any = eqx.field(metadata=holds("matrix"))

    def _printed(self) -> Call:
        maker = previous_step_correlation if self.ahead else same_step_correlation
        return call_to(maker, self.base, cross_cov=self.C)

    def _printed_model(self, whole: Whole) -> Call | None:
        _, sensor, prior = whole
        if not (isinstance(sensor, NoiselessSensor) and isinstance(prior, AppendedPrior)):
            return None
        return self._printed()._replace(positional=(Whole(self.base, sensor.base, prior.base),))

    def transition(self, now: Instant, like: Vector) -> Map:
        def rest(given: Conditional, e: Vector) -> Conditional:
            later = now.after(now.dt)
            at = (later, given.value) if self.ahead else (now, given.point)
            G, Q = given.noise.factors()
            why = f"w has {len(Q)} component(s), and C has a column for each of those of v"
            R = observation(self.sensor, *at, slope=False).noise.cov
            _check_columns(self.m, len(R))
            M, L, d = _split(Q, R, jnp.asarray(as_matrix(self.C, len(Q), self.m, "C", why)))
            drives, absent, I = G @ M, jnp.zeros_like(G @ M), identity(self.m, e)
            now_e, next_e = (absent, drives) if self.ahead else (drives, absent)
            A, rows = padded(now_e, len(like)), len(like)
            sources = jnp.concatenate([jnp.concatenate([next_e, I]), padded(G @ L, rows)], axis=1)
            return Conditional(e, A @ e, A, Noise.through(sources, block_diag(I, d)))

        n = len(like) - self.m
        return AppendedMap(self.base.transition(now, like[:n]), self.angles, rest, n)


class NoiselessSensor(WrappedSensor):
    """y = h(x) + L e, exactly."""

    m: int = eqx.field(static=True)

    def _printed(self) -> Joined:
        return Joined("with", (self.base, Words("correlated noise")))

    def observation(self, now: Instant, like: Vector) -> Map:
        def rest(given: Conditional, e: Vector) -> Conditional:
            _check_columns(self.m, len(given.value))
            L = cholesky(given.noise.cov)
            return Conditional(e, L @ e, L, Noise(jnp.zeros_like(L)))

        n = len(like) - self.m
        h = self.base.observation(now, like[:n])
        return AppendedMap(h, h.angles, rest, n)


def _split(
    Q: Float[Array, "q q"], R: Float[Array, "m m"], C: Float[Array, "q m"]
) -> tuple[Float[Array, "q m"], Float[Array, "q q"], Float[Array, "q q"]]:
    """The M, L and diagonal D with w = M e + L n, n ~ N(0, D). NaN if C is too large."""
    m, joint = len(R), jnp.block([[R, C.T], [C, Q]])
    (L, d), root = ldl(joint), cholesky(joint)
    # A factorisation passes over a zero pivot, even if there are covariances beside it.
    scale = jnp.outer(diagonal(joint), diagonal(joint))
    fits = (((L * d[None]) @ L.T - joint) ** 2 <= rounding(C) ** 0.5 * scale).all()
    D = identity(len(Q), Q) * jnp.where(fits, d[m:], jnp.nan)[None]
    return root[m:, :m], L[m:, m:], D


def _check_columns(given: int, m: int) -> None:
    if given != m:
        raise ValueError(
            f"C has {given} column(s), but the sensor gives {m} component(s). It is a matrix with "
            "a row for each component of w, and a column for each of v."
        )


def _check_jointly(dynamics: Any, sensor: Any, C: Any, m: int) -> None:
    """Refuse a C that is too large at the first step, if Q and R are plain to see."""
    plain = isinstance(dynamics, LinearDynamics | Dynamics) and isinstance(sensor, NoisySensor)
    if not plain or np.ndim(C) > 2 or is_traced(noises := (dynamics.Q, sensor.R, C)):
        return
    C = np.reshape(C, (-1, m))
    sized = [(noises[0], len(C)), (noises[1], m)]
    if any(callable(x) or np.shape(x) not in ((), (k,), (k, k)) for x, k in sized):
        return
    Q, R = (x if np.ndim(x) == 2 else np.diag(np.broadcast_to(x, k)) for x, k in sized)
    try:
        Gaussian(0.0, np.block([[Q, C], [C.T, R]]))
    except ValueError:
        raise ValueError(
            "C is too large for Q and R: [[Q, C], [C', R]] must be positive semidefinite."
        ) from None
