"""A prior that says nothing about some or all of the states."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from kfjax._model.angles import as_indices
from kfjax._model.maps import Vector
from kfjax._model.places import holds
from kfjax._model.priors import AbstractPrior, Moments
from kfjax._model.shapes import as_covariance, as_vector
from kfjax._model.values import as_value

if TYPE_CHECKING:
    from kfjax._model.model import Step


class Diffuse(AbstractPrior):
    """A prior of infinite variance, handled exactly: the limit of N(mean, kappa I) for large kappa.

    A variance is reported as `inf` until the measurements determine that state. The log-likelihood
    is the limit of log p(y) + (d / 2) log kappa, where d is the number of directions so determined.

    Args:
        n: The number of states.
        states: The indices of those that are diffuse. The default is all of them.
        mean: `(n,)`, zero by default. For a diffuse state it is only the estimate until there is a
            better one, and so the point at which a nonlinear model is first linearised.
        cov: The covariance of the other states: a number, a diagonal or a matrix. It may cover all
            n states, and what it says of the diffuse ones is then ignored.
    """

    n: int = eqx.field(static=True)
    states: tuple[int, ...] = eqx.field(static=True)
    mean: Any = eqx.field(metadata=holds("vector"))
    cov: Any = eqx.field(metadata=holds("covariance"))

    def __init__(
        self, n: int, *, states: Iterable[int] | None = None, mean: Any = None, cov: Any = None
    ) -> None:
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(
                f"Diffuse takes the number of states, as in Diffuse(4), but got {n!r}."
            )
        chosen = range(n) if states is None else as_indices(states, "states")
        if not all(-n <= i < n for i in chosen):
            raise ValueError(f"states is {list(chosen)}, but there are {n}, counted from 0.")
        self.n, self.states = int(n), tuple(sorted({int(i % n) for i in chosen}))
        if self.others and cov is None:
            raise ValueError(
                f"States {self.others} are not diffuse, so give their covariance: cov=."
            )
        if not self.others and cov is not None:
            raise ValueError(
                "Every state is diffuse, so cov would have no effect. Leave it out, or list in "
                "states= only those of which nothing is known."
            )
        self.mean = None if mean is None else as_value(mean, "prior.mean")
        self.cov = None if cov is None else as_value(cov, "prior.cov")

    @property
    def others(self) -> list[int]:
        """The indices of the states that are not diffuse."""
        return [i for i in range(self.n) if i not in self.states]

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({} if self.others else {"states": None})

    def moments(self, step: "Step") -> Moments:
        """The variance of a diffuse state is infinite, and its covariances are zero."""
        n, zero = self.n, jnp.zeros(self.n, step.y.dtype)
        mean = zero if self.mean is None else as_vector(self.mean, n, "prior.mean")
        kept = np.eye(n, dtype=zero.dtype)[:, self.others]
        cov = jnp.zeros((n, n), zero.dtype)
        if self.cov is not None:
            why = f"{len(self.others)} of the {n} states are not diffuse"
            whole = jnp.shape(self.cov)[:1] == (n,)
            cov = as_covariance(self.cov, n if whole else len(self.others), "prior.cov", why)
            cov = kept @ (kept.T @ cov @ kept if whole else cov) @ kept.T
        return Moments(mean, jnp.where(np.diag(~kept.any(1)), jnp.inf, cov))

    def sample(self, key: PRNGKeyArray, step: "Step") -> Vector:
        raise ValueError(
            "Nothing can be drawn from a Diffuse prior. Give the model a Gaussian(mean, cov) prior "
            "to simulate it; cov may be 0."
        )


def is_diffuse(prior: AbstractPrior) -> bool:
    """Whether this prior is `Diffuse`, or is built around one that is."""
    parts = jax.tree.leaves(prior, is_leaf=lambda part: isinstance(part, Diffuse))
    return any(isinstance(part, Diffuse) for part in parts)
