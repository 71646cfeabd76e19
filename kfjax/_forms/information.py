"""The information form, which holds Y, the inverse of the covariance."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._forms.covariance import Cov, Joseph
from kfjax._forms.form import Conditioned, Form
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._model.maps import Noise
from kfjax._numerics.linalg import decorrelate, diagonal, identity, safe_divide, symmetric


class Informed(NamedTuple):
    """A singular covariance has no inverse. It then stands in for Y until the next update fails."""

    Y: Float[Array, "n n"]
    exists: Bool[Array, ""]


class Information(Form[Informed]):
    """Information adds: Y+ = Y + H' R^-1 H, and the gain is (Y+)^-1 H' R^-1.

    The prediction is (F Y^-1 F' + Q)^-1, so that neither F nor Q needs an inverse of its own.
    """

    sequential: bool | None = eqx.field(static=True, default=None)

    def represent(self, cov: Cov) -> Informed:
        Y, singular = _inverse(cov)
        singular = singular | _inverse(Y)[1]
        return Informed(jnp.where(singular, cov, Y), ~singular)

    def covariance(self, spread: Informed) -> Cov:
        Y, exists = spread
        P = _inverse(jnp.where(exists, Y, identity(len(Y), Y)))[0]
        return jnp.where(exists, P, symmetric(Y))

    def marginalise(self, spread: Informed, A: Float[Array, "m n"], noise: Noise) -> Informed:
        return self.represent(Joseph().marginalise(self.covariance(spread), A, noise))

    def revert(
        self, spread: Informed, A: Float[Array, "m n"], noise: Noise
    ) -> tuple[Float[Array, "n m"], Noise]:
        return Joseph().revert(self.covariance(spread), A, noise)

    def condition(self, spread: Informed, A: Float[Array, "m n"], noise: Noise) -> Conditioned:
        # The distribution of the innovation is a matter of covariances.
        dual = Joseph(self.sequential).condition(self.covariance(spread), A, noise)
        R_inverse, exact = _inverse(noise.cov)
        weighted = A.T @ R_inverse
        impossible = exact | ~spread.exists
        Y = jnp.where(impossible, jnp.nan, symmetric(spread.Y + weighted @ A))
        P, swamped = _inverse(Y)
        fault = first_of(
            fault_if(impossible, Fault.FORM), dual.fault, fault_if(swamped, Fault.PRECISION)
        )
        posterior = Informed(Y, jnp.array(True))
        return Conditioned(posterior, P @ weighted, dual.whitener, dual.variances, fault)


class InformationOnStart(Joseph):
    """The information form under a diffuse prior.

    Information on the start adds, from none, as it does in every form. The covariance given the
    start is zero for a state with no noise, and so has no inverse to hold.
    """


@jax.jit
def _inverse(M: Cov) -> tuple[Cov, Bool[Array, ""]]:
    """The inverse, and whether M is so nearly singular that it has hardly any right digits."""
    W, d = decorrelate(M)
    singular = (d <= float(jnp.finfo(M.dtype).eps) ** 0.75 * diagonal(M)).any()
    return symmetric(safe_divide(W.T, d) @ W), singular
