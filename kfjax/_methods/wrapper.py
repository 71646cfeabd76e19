"""What methods that are built around another method have in common."""

from typing import Any, Self

import equinox as eqx

from kfjax._methods.default import method_for
from kfjax._methods.method import Belief, Details, Method, Updated
from kfjax._model.faults import Code
from kfjax._model.model import Model, Step
from kfjax._model.priors import Moments


class Wrapper(Method):
    """Does just what `method` does. Until it is adapted, None stands for the model's default."""

    method: Any

    def __check_init__(self) -> None:
        if not isinstance(self.method, Method | None):
            name = type(self).__name__
            raise ValueError(
                f"{name} wraps a method, as in {name}(kfjax.EKF()), but got {self.method!r}. Its "
                "other arguments are given by name."
            )

    def adapt(self, model: Model) -> Self:
        adapted = method_for(model, self.method)
        return eqx.tree_at(lambda m: m.method, self, adapted, is_leaf=lambda x: x is self.method)

    @property
    def kept(self) -> tuple[str, ...]:
        return self.method.kept

    def init(self, step: Step) -> Belief:
        return self.method.init(step)

    def predict(self, belief: Belief, step: Step) -> tuple[Belief, Code]:
        return self.method.predict(belief, step)

    def update(self, belief: Belief, step: Step) -> Updated:
        return self.method.update(belief, step)

    def moments(self, belief: Belief, step: Step) -> Moments:
        return self.method.moments(belief, step)

    def describe(self, belief: Belief, step: Step) -> Details:
        return self.method.describe(belief, step)

    def smooth(self, belief: Belief, later: Belief, step: Step) -> tuple[Belief, Details]:
        return self.method.smooth(belief, later, step)
