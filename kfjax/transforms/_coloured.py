"""Noise that is correlated in time: the output of a shaping filter, appended to the state."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.flow import Flow
from kfjax._model.functions import Instant, is_function
from kfjax._model.inspection import rate, spectral_density, state_count, transition
from kfjax._model.maps import Conditional, Map, Noise, Scalar, Vector
from kfjax._model.model import Model
from kfjax._model.places import holds
from kfjax._model.printing import Call, Whole, call_to
from kfjax._model.priors import AbstractPrior, Gaussian
from kfjax._model.shapes import as_matrix
from kfjax._numerics.linalg import identity
from kfjax.design._stationary import Stationary, stationary
from kfjax.transforms._appended import AppendedMap, AppendedPrior, lengthened, padded
from kfjax.transforms._markers import argument, named, pinned
from kfjax.transforms._wrappers import NewStateDynamics, WrappedSensor, angles_of, innermost


def coloured_measurement_noise(
    model: Model, shaping: AbstractDynamics, *, H: Any = None, prior: AbstractPrior | None = None
) -> Model:
    """The model with y = h(x) + H c + v, where c' = A c + e is the state of a shaping filter.

    The sensor's own white noise v stays. Give it R = 0 if all the noise is coloured.

    Args:
        model: The system, linear or not.
        shaping: How c moves: `LinearDynamics(A, Q)`, or `ContinuousDynamics` with a matrix.
        H: How c enters the measurement, `(m, k)`. The default is the identity.
        prior: A `Gaussian` for c at the first measurement. The default is its stationary one.

    Returns:
        A model with the k states of c after the original ones.
    """
    model, name = pinned(model), "measurement_noise"
    shaping, prior, size = _shaping_filter(model, shaping, prior, name)
    H = None if H is None else argument(H, f"{name}.H", model)
    return Model(
        ShapedDynamics(**lengthened(model.dynamics, size, name), shaping=shaping, size=size),
        ShapedSensor(model.sensor, angles_of(model.sensor), size, True, H),
        prior,
    )


def coloured_process_noise(
    model: Model, shaping: AbstractDynamics, *, G: Any = None, prior: AbstractPrior | None = None
) -> Model:
    """The model with x' = f(x) + G c + white noise, where c' = A c + e is a shaping filter.

    The dynamics' own white noise stays. Give them Q = 0 if all the noise is coloured. For
    `ContinuousDynamics` it is dx/dt that gains G c, and `shaping` must be continuous too.

    `G` is `(n, k)`, and by default the identity. The other arguments and the result are as for
    `coloured_measurement_noise`.
    """
    model, name = pinned(model), "process_noise"
    shaping, prior, size = _shaping_filter(model, shaping, prior, name)
    G = None if G is None else argument(G, f"{name}.G", model)
    kind = DrivenByShaped
    if isinstance(innermost(model.dynamics), ContinuousDynamics):
        kind = ContinuouslyDriven
        if not all(isinstance(part, ContinuousDynamics) for part in (model.dynamics, shaping)):
            raise ValueError(
                "Coloured noise in ContinuousDynamics is integrated with them. So its shaping "
                "filter must be ContinuousDynamics too, and it comes before any other transform."
            )
    return Model(
        kind(**lengthened(model.dynamics, size, name), shaping=shaping, size=size, G=G),
        ShapedSensor(model.sensor, angles_of(model.sensor), size, False, None),
        prior,
    )


def _shaping_filter(
    model: Model, shaping: AbstractDynamics, prior: Any, name: str
) -> tuple[AbstractDynamics, AbstractPrior, int]:
    size = state_count(shaping, "A shaping filter")
    prior = stationary(shaping) if prior is None else prior
    if not isinstance(prior, Gaussian | Stationary):
        raise ValueError(f"A shaping filter's prior must be Gaussian, not {type(prior).__name__}.")
    tail = named(prior, f"{name}.prior", model)
    return named(shaping, name, model), AppendedPrior(model.prior, tail), size


class ShapedDynamics(NewStateDynamics):
    """x and c move side by side."""

    shaping: AbstractDynamics
    size: int = eqx.field(static=True)

    def _printed(self) -> Call:
        return self._as_call(self.base, None)

    def _printed_model(self, whole: Whole) -> Call | None:
        _, sensor, prior = whole
        if not (isinstance(sensor, ShapedSensor) and isinstance(prior, AppendedPrior)):
            return None
        usual = isinstance(prior.tail, Stationary) and prior.tail.u is None
        model = Whole(self.base, sensor.base, prior.base)
        return self._as_call(model, sensor.H, prior=None if usual else prior.tail)

    def _as_call(self, first: Any, H: Any, **named: Any) -> Call:
        if isinstance(self, DrivenByShaped):
            return call_to(coloured_process_noise, first, shaping=self.shaping, G=self.G, **named)
        return call_to(coloured_measurement_noise, first, shaping=self.shaping, H=H, **named)

    def coupling(self, x: Vector) -> Float[Array, "n k"]:
        """How c acts on x."""
        return jnp.zeros((len(x), self.size), x.dtype)

    def transition(self, now: Instant, like: Vector) -> Map:
        def rest(given: Conditional, c: Vector) -> Conditional:
            own, G = transition(self.shaping, now, c), self.coupling(given.point)
            factors = map(block_diag, given.noise.factors(), own.noise.factors())
            noise = Noise(block_diag(given.noise.cov, own.noise.cov), *factors)
            value, A = jnp.concatenate([G @ c, own.value]), jnp.concatenate([G, own.A])
            return Conditional(c, value, A, noise)

        n = len(like) - self.size
        return AppendedMap(self.base.transition(now, like[:n]), self.angles, rest, n)


class DrivenByShaped(ShapedDynamics):
    """x' = f(x) + G c."""

    G: Any = eqx.field(metadata=holds("selector"))

    def coupling(self, x: Vector) -> Float[Array, "n k"]:
        return _entering(self.G, x, self.size, "G", "the state")


class ContinuouslyDriven(DrivenByShaped):
    """dx/dt = f(x) + G c."""

    def transition(self, now: Instant, like: Vector) -> Map:
        base, shaping, n = self.base, self.shaping, len(like) - self.size
        assert isinstance(base, ContinuousDynamics) and isinstance(shaping, ContinuousDynamics)
        G = self.coupling(like[:n])

        def f(z: Vector, s: Scalar) -> Vector:
            x, c = z[:n], z[n:]
            return jnp.concatenate(
                [base.rate(x, now.after(s)) + G @ c, shaping.rate(c, now.after(s))]
            )

        def W(z: Vector, s: Scalar) -> Float[Array, "n n"]:
            then = now.after(s)
            return block_diag(
                spectral_density(base, then, z[:n]), spectral_density(shaping, then, z[n:])
            )

        if any(map(is_function, (base.f, base.Q, base.G, shaping.Q, shaping.G))):
            return Flow(f, W, now.dt, base.integrator, self.angles)
        zero, start = jnp.zeros_like(like), jnp.zeros_like(now.dt)
        F, A = rate(base, now, zero[:n]).A, rate(shaping, now, zero[n:]).A
        F = jnp.concatenate([padded(F, len(like)), jnp.concatenate([G, A])], axis=1)
        joint = ContinuousDynamics(F, W(zero, start), offset=f(zero, start), angles=self.angles)
        return joint.transition(now, like)


class ShapedSensor(WrappedSensor):
    """y = h(x) + H c + v, or without H c if the sensor does not see c."""

    size: int = eqx.field(static=True)
    sees: bool = eqx.field(static=True)
    H: Any = eqx.field(metadata=holds("selector"))

    def _printed(self) -> Call:
        if self.sees:
            return call_to(coloured_measurement_noise, self.base, H=self.H)
        return call_to(coloured_process_noise, self.base)

    def observation(self, now: Instant, like: Vector) -> Map:
        def rest(given: Conditional, c: Vector) -> Conditional:
            H = jnp.zeros((len(given.value), self.size), c.dtype)
            if self.sees:
                H = _entering(self.H, given.value, self.size, "H", "the measurement")
            return Conditional(c, H @ c, H, given.noise)

        n = len(like) - self.size
        h = self.base.observation(now, like[:n])
        return AppendedMap(h, h.angles, rest, n)


def _entering(matrix: Any, target: Vector, size: int, name: str, what: str) -> Array:
    why = f"the shaping filter has {size} state(s) and {what} has {len(target)} component(s)"
    if matrix is not None:
        return jnp.asarray(as_matrix(matrix, len(target), size, f"The noise's {name}", why))
    if size != len(target):
        raise ValueError(f"Give {name}=, to say how the coloured noise enters, because {why}.")
    return identity(size, target)
