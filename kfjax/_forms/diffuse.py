"""The exact diffuse start, as a form around any other."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._backend.linalg import decorrelate, diagonal, identity
from kfjax._backend.loops import when
from kfjax._forms.directions import Directions, merge, observe, product, with_infinities
from kfjax._forms.form import Conditioned, Form, Scalars, diagonal_matrix, flush
from kfjax._model.maps import Noise


class Unbounded(NamedTuple):
    """The limit of P + kappa B B' for large kappa, with P held in some form."""

    finite: Any
    directions: Directions


class _Split(NamedTuple):
    """A measurement y, after those of its scalars that see an infinite variance are taken in."""

    spread: Unbounded
    gain: Float[Array, "n m"]
    growth: Float[Array, " m"]  # each scalar's variance over kappa; zero for an ordinary one
    # What is left is an ordinary measurement: rest @ y = H x + N(0, R).
    rest: Float[Array, "m m"]
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]


class DiffuseForm(Form[Unbounded]):
    """Carries the directions of infinite variance beside the spread of an `inner` form.

    Each scalar that sees one of them removes it. Once none is left, only the inner form works.
    """

    inner: Form

    def represent(self, cov: Float[Array, "n n"]) -> Unbounded:
        infinite = diagonal(cov) == jnp.inf
        finite = jnp.where(infinite[:, None] | infinite[None, :], 0, cov)
        return Unbounded(self.inner.represent(finite), diagonal_matrix(infinite.astype(cov.dtype)))

    def covariance(self, spread: Unbounded) -> Float[Array, "n n"]:
        B = spread.directions
        return with_infinities(self.inner.covariance(spread.finite), B, B)

    def cross_covariance(self, spread: Unbounded, A: Float[Array, "m n"]) -> Float[Array, "m n"]:
        B = spread.directions
        return with_infinities(self.inner.cross_covariance(spread.finite, A), product(A, B), B)

    def marginalise(self, spread: Unbounded, A: Float[Array, "m n"], noise: Noise) -> Unbounded:
        B, added = spread.directions, noise.directions
        none = jnp.zeros((len(A), B.shape[1]), B.dtype)
        moved = when((B != 0).any(), lambda _: product(A, B), none)
        if added is not None:
            moved = when((added != 0).any(), lambda B: merge(jnp.hstack([B, added])), moved)
        return Unbounded(self.inner.marginalise(spread.finite, A, noise), moved)

    def condition(self, spread: Unbounded, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        first = self._split(spread, A, noise.cov)
        then = self.inner.condition(first.spread.finite, first.H, Noise(first.R))
        return Conditioned(
            Unbounded(then.spread, first.spread.directions),
            first.gain + then.gain @ first.rest,
            then.whitener @ first.rest,
            jnp.where(first.growth == 0, then.variances, first.growth),
            then.fault,
        )

    def revert(
        self, spread: Unbounded, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        first = self._split(spread, A, noise.cov)
        gain, left = self.inner.revert(first.spread.finite, first.H, Noise(first.R))
        return first.gain + gain @ first.rest, left._replace(directions=first.spread.directions)

    def as_noise(self, spread: Unbounded) -> Noise:
        return self.inner.as_noise(spread.finite)._replace(directions=spread.directions)

    def _split(self, spread: Unbounded, H: Float[Array, "m n"], R: Float[Array, "m m"]) -> _Split:
        (m, n), (P, B) = H.shape, spread

        def split(_: _Split) -> _Split:
            W, r = decorrelate(R)
            scalars = Scalars(W, product(W, H), r)
            left, K, residuals, growth, _fault = observe(B, scalars)
            # In the limit the gain owes nothing to P, which follows by Joseph's equation.
            kept = flush(identity(n, H) - K @ H, identity(n, H) + abs(K) @ abs(H))
            after = Unbounded(self.inner.marginalise(P, kept, Noise.through(K, R)), left)
            # The scalars are independent, so the ordinary ones can wait until the others are in.
            ordinary = growth == 0
            rest, WH = (jnp.where(ordinary[:, None], x, 0) for x in (residuals, scalars.H))
            return _Split(after, K, growth, rest, WH, diagonal_matrix(jnp.where(ordinary, r, 1)))

        untouched = _Split(spread, jnp.zeros_like(H.T), jnp.zeros(m, H.dtype), identity(m, H), H, R)
        return when((B != 0).any(), split, untouched)
