"""What a model asks of a run: which inputs and intervals it reads, and whether to integrate."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from kfjax._model.arrays import is_traced
from kfjax._model.choices import find
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.functions import HasFunctions, is_function, names_argument
from kfjax._model.memoised import Memoised
from kfjax._model.model import Model
from kfjax._model.places import placed
from kfjax._model.priors import AbstractPrior
from kfjax._model.sensors import AbstractSensor


def nodes(tree: Any) -> list[Any]:
    """Every node of a pytree, outermost first."""
    found = []
    jax.tree.leaves(tree, lambda node: bool(found.append(node)))
    return found


def reads_inputs(tree: Any) -> bool:
    """Whether anything in part of a model may read u. A class of the user's own may."""
    return any(_names_inputs(node) or _input_matrix(node) is not None for node in nodes(tree))


def update_reads_dt(sensor: AbstractSensor, method: Any) -> bool:
    """Whether an update depends on the interval to the next step. It is known only after a run."""
    by_method = any(getattr(type(node), "update_reads_dt", False) for node in nodes(method))
    return by_method or any(function.reads("dt") for function in find(Memoised, sensor))


def is_integrated(dynamics: AbstractDynamics) -> bool:
    """Whether a step may take numerical integration, rather than a formula."""
    for part in find(ContinuousDynamics, dynamics):
        has_formula = type(part).transition is not ContinuousDynamics.transition
        has_function = any(map(is_function, (part.f, part.Q, part.G)))
        if not has_formula and (has_function or not dynamics.linear):
            return True
    return False


def inputs_of_dynamics(model: Model, k: int) -> Bool[np.ndarray, " k"]:
    """Which of the inputs may move the state."""
    dynamics: Any = model.dynamics
    while hasattr(dynamics, "inflation"):
        dynamics = dynamics.base
    return _input_pattern(dynamics, None, k).any(0)


def inputs_of_sensor(model: Model, m: int, k: int) -> Bool[np.ndarray, "m k"]:
    """Which of the inputs each component of y may depend on."""
    reads = np.zeros((m, k), bool)
    for sensor, components in sensors_within(model.sensor, range(m)):
        # A sensor within another comes later, and takes over its components.
        reads[components.start : components.stop] = _input_pattern(sensor, len(components), k)
    return reads


def sensors_within(
    sensor: AbstractSensor, components: range
) -> Iterator[tuple[AbstractSensor, range]]:
    """This sensor, and then those inside it that are known to give certain components of y."""
    yield sensor, components
    for inner, own in sensor.inner_sensors(components):
        yield from sensors_within(inner, own)


def _input_pattern(part: Any, rows: int | None, k: int) -> Bool[np.ndarray, "rows k"]:
    """Where the part's matrix for the inputs may not be zero. Without one, all or nothing."""
    values = placed(_input_matrix(part))
    if len(values) == 1 and not _names_inputs(part):
        place, matrix = values[0]
        shape = matrix.shape[place.leading :]
        fits = len(shape) == 2 and shape[1] == k and rows in (None, shape[0])
        if fits and place.kind is None and place.learnable is None and not is_traced(matrix):
            return (np.asarray(matrix) != 0).any(tuple(range(place.leading)))
    return np.full((rows or 1, k), reads_inputs(part))


def _input_matrix(node: Any) -> Any:
    """B or D, if this is a part that has one."""
    fields = vars(node) if isinstance(node, HasFunctions) else {}
    return fields.get("B", fields.get("D"))


def _names_inputs(node: Any) -> bool:
    if not isinstance(node, AbstractDynamics | AbstractSensor | AbstractPrior):
        return False
    if not type(node).__module__.startswith("kfjax."):
        return True
    return isinstance(node, HasFunctions) and names_argument(node, "u")
