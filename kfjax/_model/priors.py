"""What is known of the state at the first measurement."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._model.checks import check_values
from kfjax._model.maps import Noise, Vector
from kfjax._model.places import holds
from kfjax._model.printing import Readable
from kfjax._model.shapes import as_covariance, as_vector
from kfjax._model.values import as_value

if TYPE_CHECKING:
    from kfjax._model.model import Step


class Moments(NamedTuple):
    mean: Vector
    cov: Float[Array, "n n"]


class AbstractPrior(Readable):
    """Anything that gives the first state's moments. They may depend on the rest of the model."""

    @abc.abstractmethod
    def moments(self, step: "Step") -> Moments:
        """The mean and covariance, given the first step. Markers are off."""

    def sample(self, key: PRNGKeyArray, step: "Step") -> Vector:
        mean, cov = self.moments(step)
        return mean + Noise(cov).sample(key)

    def __check_init__(self) -> None:
        check_values(self, "prior")


class SolvedPrior(AbstractPrior):
    """One that is worked out from the dynamics, which takes as long as many steps."""


class Gaussian(AbstractPrior):
    """The prior N(mean, cov) for the state at the first measurement.

    Args:
        mean: `(n,)`, or a number for a single state.
        cov: A number (times the identity), a diagonal or a matrix. It may be singular.
    """

    mean: Any = eqx.field(metadata=holds("vector"))
    cov: Any = eqx.field(metadata=holds("covariance"))

    def __init__(self, mean: Any, cov: Any) -> None:
        self.mean = as_value(mean, "prior.mean")
        self.cov = as_value(cov, "prior.cov")

    def moments(self, step: "Step") -> Moments:
        mean = as_vector(self.mean, None, "prior.mean")
        why = f"prior.mean has {len(mean)} entries"
        return Moments(mean, as_covariance(self.cov, len(mean), "prior.cov", why))
