"""Weighted sums of Gaussians, as priors and as noise."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kfjax._model.arrays import is_traced
from kfjax._model.checks import check_values
from kfjax._model.functions import as_value_or_function
from kfjax._model.places import holds
from kfjax._model.printing import Call
from kfjax._model.priors import AbstractPrior, Gaussian, Moments
from kfjax._model.probabilities import learned_as_probabilities
from kfjax._model.shapes import as_covariance, as_vector
from kfjax._model.values import Entries, Learnable, Marker, as_value, resolve
from kfjax._model.weights import Weights, blend, to_log
from kfjax._numerics.linalg import cholesky, symmetric

if TYPE_CHECKING:
    from kfjax._model.model import Step


class Collapsed(AbstractPrior):
    """Components that stand as one Gaussian, with their overall moments. Usually there is one."""

    weights: Weights
    means: Float[Array, "L *n"]
    covs: Float[Array, "L *shape"]

    def take(self, index: Int[Any, "*batch L"]) -> "Collapsed":
        """Just these components, equally weighted."""
        ones = jnp.ones(index.shape, self.weights.dtype) / index.shape[-1]
        return Collapsed(ones, self.means[index], self.covs[index])

    def sized(self, size: int, name: str, why: str, angles: tuple[int, ...] = ()) -> Moments:
        """The mean and covariance, for a vector of this size."""
        if self.means.shape[1:] not in ((), (size,)):
            raise ValueError(
                f"{name}.means has {self.means.shape[1]} number(s) for each component; expected "
                f"{size}, because {why}."
            )
        count = len(self.weights)
        means = jnp.broadcast_to(self.means.reshape(count, -1), (count, size))
        covs = jax.vmap(lambda c: as_covariance(c, size, f"Each of {name}.covs", why))(self.covs)
        return blend(self.weights / self.weights.sum(), Moments(means, covs), angles)

    def moments(self, step: "Step") -> Moments:
        size = self.means[0].size
        return self.sized(size, "prior", f"each of prior.means has {size} entries", step.angles)


class AbstractMixture(AbstractPrior):
    """Anything that is a weighted sum of Gaussians."""

    @abc.abstractmethod
    def collapse(self) -> Collapsed:
        """All the components. Markers are off."""

    def moments(self, step: "Step") -> Moments:
        return self.collapse().moments(step)

    def draw(self, key: PRNGKeyArray) -> Collapsed:
        """One component, at random."""
        parts = self.collapse()
        return parts.take(jax.random.categorical(key, to_log(parts.weights))[None])


class Mixture(AbstractMixture):
    """A weighted sum of L Gaussians: a prior, or noise that stands in place of `Q` or `R`.

    Args:
        weights: `(L,)`. They are scaled to sum to one. To learn them, use `Probabilities`.
        means: `(L, n)`, `(L,)` for a single state, or one number for all, such as 0 for noise.
        covs: A covariance for each component: `(L,)` numbers, `(L, n)` diagonals or `(L, n, n)`
            matrices. One number serves for all.
    """

    weights: Any = eqx.field(metadata=holds("weights"))
    means: Any = eqx.field(metadata=holds("vector"))
    covs: Any = eqx.field(metadata=holds("covariances"))

    def __init__(self, weights: Any, means: Any, covs: Any) -> None:
        self.weights = as_value(weights, "Mixture.weights")
        if not isinstance(self.weights, Entries):
            self.weights = learned_as_probabilities(_scaled(self.weights), "Mixture.weights")
        self.means = as_value(means, "Mixture.means")
        self.covs = as_value(covs, "Mixture.covs")
        if _is_plain(self.means) and self.means.shape == _shape(self.weights):
            # Zeros mean the same whatever the size of the noise.
            self.means = self.means if self.means.any() else np.zeros((), self.means.dtype)
        if _is_plain(self.covs) and _looks_shared(self.covs):
            raise ValueError(
                "The first axis of Mixture.covs runs over components, but this looks like one "
                "matrix for all of them. Give a matrix for each, as in [cov] * len(weights)."
            )
        if not any(isinstance(x, Marker) for x in (self.weights, self.means, self.covs)):
            _count(self.weights, self.means, self.covs)

    def __check_init__(self) -> None:
        check_values(self, "Mixture")

    @staticmethod
    def grid(mean: Any, cov: Any, counts: Any) -> "Grid":
        """The wide Gaussian N(mean, cov), laid out as a grid of narrow ones with the same moments.

        Args:
            mean: As for `Gaussian`.
            cov: As for `Gaussian`.
            counts: The number of components along each state, `(n,)`, with 1 for a state that may
                stay wide. One number serves for every state. There are their product in all.
        """
        return Grid(mean, cov, counts)

    def collapse(self) -> Collapsed:
        weights, means, covs = map(jnp.asarray, (self.weights, self.means, self.covs))
        count = _count(weights, means, covs)
        means = jnp.broadcast_to(means, (count,)) if means.ndim == 0 else means.reshape(count, -1)
        return Collapsed(weights, means, jnp.broadcast_to(covs, (count, *covs.shape[1:])))


class Grid(AbstractMixture):
    """What `Mixture.grid` makes. It is laid out within the run, so that markers keep working."""

    counts: int | tuple[int, ...] = eqx.field(static=True)
    mean: Any = eqx.field(metadata=holds("vector"))
    cov: Any = eqx.field(metadata=holds("covariance"))

    def __init__(self, mean: Any, cov: Any, counts: Any) -> None:
        whole, given = Gaussian(mean, cov), np.asarray(counts)
        if given.dtype.kind not in "iu" or given.ndim > 1 or (given < 1).any():
            raise ValueError(
                "counts must give a whole number of components, 1 or more, for each state, but is "
                f"{counts!r}."
            )
        self.mean, self.cov = whole.mean, whole.cov
        self.counts = tuple(given.tolist()) if given.ndim else int(given)

    def _printed(self) -> Call:
        return Call("Mixture.grid", (), {"mean": self.mean, "cov": self.cov, "counts": self.counts})

    def collapse(self) -> Collapsed:
        mean = as_vector(self.mean, None, "prior.mean")
        n, why = len(mean), f"prior.mean has {len(mean)} entries"
        cov = as_covariance(self.cov, n, "prior.cov", why)
        counts = np.full(n, self.counts) if isinstance(self.counts, int) else np.array(self.counts)
        if len(counts) != n:
            raise ValueError(f"counts has {len(counts)} entries; expected {n}, because {why}.")
        # x = mean + root z. The divided states come first, so they owe nothing to the wide ones.
        order = np.argsort(counts == 1, kind="stable")
        root = cholesky(cov[order][:, order])[np.argsort(order)]
        weights, nodes, variances = zip(*map(_standard_grid, counts[order]), strict=True)
        weights = np.prod(np.meshgrid(*weights, indexing="ij"), 0).ravel()
        z = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, n)
        weights, z, variances = (jnp.asarray(x, mean.dtype) for x in (weights, z, [variances]))
        narrow = symmetric((root * variances) @ root.T)
        return Collapsed(weights, mean[None] + z @ root.T, jnp.broadcast_to(narrow, (len(z), n, n)))


def _standard_grid(count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights, the means and the common variance of `count` components that make N(0, 1)."""
    # At 0.6 of their spacing, neighbours overlap enough for the sum to ripple by under 0.2%.
    nodes, width, reach = np.arange(count) - (count - 1) / 2, 0.6, min(np.sqrt(count), 4)
    weights = np.exp(-((2 * reach * nodes / count) ** 2) / 2)
    weights /= weights.sum()
    variance = weights @ nodes**2 + width**2
    return weights, nodes / np.sqrt(variance), width**2 / variance


def as_noise(value: Any, name: str) -> Any:
    """An argument that stands for `Q` or `R`: a covariance, a function or a mixture."""
    return value if isinstance(value, AbstractMixture) else as_value_or_function(value, name)


def noise_moments(value: Any, size: int, name: str, why: str) -> Moments:
    """The mean and covariance of noise, from what stands for `Q` or `R` at one step."""
    if isinstance(value, AbstractMixture):
        raise ValueError(
            f"{name} is a Mixture, but this needs Gaussian noise. Run the model with "
            "method=GaussianSum(), or give one covariance."
        )
    if isinstance(value, Collapsed):
        return value.sized(size, name, why)
    cov = as_covariance(value, size, name, why)
    return Moments(jnp.zeros(size, cov.dtype), cov)


def has_mean(noise: Any) -> bool:
    """Whether what stands for `Q` or `R` may have a mean other than zero."""
    return isinstance(noise, AbstractMixture | Collapsed)


def _count(weights: Any, means: Any, covs: Any) -> int:
    """The number of components, once the shapes are seen to agree on it."""
    if weights.ndim != 1 or weights.size == 0:
        raise ValueError(
            f"Mixture.weights has shape {weights.shape}; expected one weight for each component. "
            "If they vary, wrap them in PerStep or PerTrack."
        )
    for name, value, rank in (("means", means, 2), ("covs", covs, 3)):
        if value.ndim > rank or value.shape[:1] not in ((), weights.shape):
            raise ValueError(
                f"Mixture.{name} has shape {value.shape}; expected a first axis with an entry for "
                f"each of the {len(weights)} weights, and at most {rank} axes."
            )
    return len(weights)


def _scaled(weights: Any) -> Any:
    """Learned weights, made to start from a sum of one."""

    def scale(x: Any) -> Any:
        if not isinstance(x, Learnable) or x.value.ndim == 0:
            return x
        return jax.tree.map(lambda w: w / w.sum(-1, keepdims=True), x)

    return jax.tree.map(scale, weights, is_leaf=lambda x: isinstance(x, Learnable))


def _shape(weights: Any) -> tuple[int, ...]:
    """Of the weights at one step of one track."""
    if isinstance(weights, Entries):
        return (len(weights.value),)
    return np.shape(resolve(weights))[-1:]


def _is_plain(value: Any) -> bool:
    return not isinstance(value, Marker) and not is_traced(value)


def _looks_shared(covs: Any) -> bool:
    """Read as diagonals, the rows of a diagonal matrix would each leave all but one state exact."""
    covs = np.asarray(covs)
    if covs.ndim != 2 or not 1 < len(covs) == covs.shape[1]:
        return False
    return bool(((covs != 0) == np.eye(len(covs), dtype=bool)).all())
