"""What every method does."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

from jaxtyping import Array, Float

from kfjax._model.faults import Code
from kfjax._model.model import Model, Step
from kfjax._model.printing import Readable
from kfjax._model.priors import Moments

# A belief is whatever a method carries from step to step: any pytree of arrays of fixed shapes.
Belief = Any
# Quantities that a user may ask to keep. Those that nobody asks for are never computed. Names
# that start with an underscore are for the inference layer alone.
Details = dict[str, Any]


class Updated(NamedTuple):
    belief: Belief
    log_likelihood: Float[Array, ""]
    fault: Code
    details: Details


class Method(Readable):
    """A filtering algorithm, as pure functions of one step of one track."""

    # Whether it changes how a whole track is run, and so cannot be wrapped by another method.
    outermost: ClassVar[bool] = False
    # Whether its steps can go on from a diffuse start that has not been solved for yet.
    defers_diffuse_start: ClassVar[bool] = False

    def __check_init__(self) -> None:
        for part in self._wrapped():
            if part.outermost:
                inner, outer = type(part).__name__, type(self).__name__
                raise ValueError(f"{inner} runs whole tracks, so it cannot go inside {outer}.")

    def _wrapped(self) -> list["Method"]:
        return [part for part in vars(self).values() if isinstance(part, Method)]

    def adapt(self, model: Model) -> Self:
        """This method, made ready for `model`. Raises a `ValueError` if they do not go together."""
        return self

    @property
    def kept(self) -> tuple[str, ...]:
        """The details that estimates hold without being asked."""
        return ()

    @property
    def carries_mixture(self) -> bool:
        """Whether a belief is a mixture of Gaussians, rather than a single one."""
        return any(part.carries_mixture for part in self._wrapped())

    def is_adaptive(self, model: Model) -> bool:
        """Whether its covariances depend on the measured values even if the model is linear."""
        return any(part.is_adaptive(model) for part in self._wrapped())

    @abc.abstractmethod
    def init(self, step: Step) -> Belief:
        """The belief before the first measurement."""

    @abc.abstractmethod
    def predict(self, belief: Belief, step: Step) -> tuple[Belief, Code]:
        """Carry a belief from this step to the next."""

    @abc.abstractmethod
    def update(self, belief: Belief, step: Step) -> Updated:
        """Take in this step's measurement."""

    @abc.abstractmethod
    def moments(self, belief: Belief, step: Step) -> Moments:
        """The mean and covariance of a belief."""

    def describe(self, belief: Belief, step: Step) -> Details:
        """All that can be reported of a filtered or smoothed belief."""
        return self.moments(belief, step)._asdict()

    def transition_matrix(self, belief: Belief, step: Step) -> Float[Array, "n n"]:
        """The F of the dynamics, as linearised about a filtered belief."""
        mean, cov = step.near or self.moments(belief, step)
        return step.transition(mean).tangent(mean, cov).A

    def smooth(self, belief: Belief, later: Belief, step: Step) -> tuple[Belief, Details]:
        """The smoothed belief at this step, from its filtered one and the next smoothed one."""
        raise ValueError(f"{type(self).__name__} has no smoother. Use filter, or another method.")
