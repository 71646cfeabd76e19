"""A model and its method, checked and made ready before any data is seen."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjax._execution.unused import leaves_that_may_hold_nan
from kfjax._inference.patterns import Pattern, pattern_of
from kfjax._methods.default import method_for
from kfjax._methods.method import Method
from kfjax._model.arrays import AnyArray, is_traced
from kfjax._model.checks import check_values
from kfjax._model.dynamics import AbstractDynamics, TimeScale
from kfjax._model.functions import untraced
from kfjax._model.model import Model
from kfjax._model.places import Place, placed
from kfjax._model.remembered import remembered
from kfjax._model.usage import nodes, reads_inputs
from kfjax._model.values import as_arrays
from kfjax._numerics.records import STATIC, record


class Labels(NamedTuple):
    """What tables and plots may call the states."""

    names: tuple[str, ...] | None
    start_with_y: bool


@record
class System:
    """The model and the method have arrays for all their leaves."""

    model: Model
    method: Method
    values: list[tuple[Place, AnyArray]]  # the leaves of both
    patterns: tuple[Pattern | None, ...] = dataclasses.field(metadata=STATIC)
    labels: Labels = dataclasses.field(metadata=STATIC)
    # Whether tracks that have the same gaps have the same covariances.
    shares_covariances: bool = dataclasses.field(metadata=STATIC)

    @functools.cached_property
    def leaves_and_structure(self) -> tuple[list[Any], Any]:
        """Those of a problem with no extra."""
        return jax.tree.flatten((self.model, self.method, None))

    @functools.cached_property
    def noise(self) -> np.ndarray | None:
        """The largest standard deviation of each measured component, if the model states them."""
        found = [(p, x) for p, x in self.values if p.name == "sensor.R" and p.kind == "covariance"]
        if len(found) != 1 or is_traced(found[0][1]):
            return None
        leading, R = found[0][0].leading, np.asarray(found[0][1])
        R = np.diagonal(R, axis1=-2, axis2=-1) if R.ndim - leading == 2 else R
        return np.sqrt(np.fmax.reduce(R, tuple(range(leading)), initial=0)).reshape(-1)

    @functools.cached_property
    def is_single_precision(self) -> bool:
        """Whether the model has been written in float32, rather than just holding some data.

        Python numbers take no side. A float32 number, vector or series, such as a prior mean or a
        variance, often comes from the measurements, so it takes a fixed matrix to decide.
        """
        floats = [(p, x) for p, x in self.values if jnp.issubdtype(x.dtype, jnp.floating)]
        if any(x.ndim and x.dtype.itemsize > 4 for _, x in floats):
            return False
        has_matrix = any(x.ndim >= 2 and not place.leading for place, x in floats)
        return has_matrix or all(x.dtype.itemsize <= 4 for _, x in floats)

    @functools.cached_property
    def reads_inputs(self) -> bool:
        return reads_inputs(self.model) or not all(map(_is_kfjaxs, nodes(self.method)))

    @functools.cached_property
    def leaves_with_nan(self) -> tuple[int, ...]:
        return leaves_that_may_hold_nan(self.model)

    @functools.cached_property
    def time_scales(self) -> list[TimeScale]:
        parts = [x for x in nodes(self.model.dynamics) if isinstance(x, AbstractDynamics)]
        return [scale for part in parts for scale in part.time_scales()]


def _is_kfjaxs(node: Any) -> bool:
    """False for a method of the user's own, which may read anything."""
    return not isinstance(node, Method) or type(node).__module__.startswith("kfjax.")


@remembered
def system_of(model: Model, method: Any) -> System:
    method = as_arrays(method_for(model, method))
    model = untraced(as_arrays(model), only_edited=True)
    model = jax.tree.map(lambda leaf: leaf, model)  # a copy, so that the user's can die
    check_values(model)
    values = placed({"": model, "method": method})
    patterns = tuple(pattern_of(place, leaf) for place, leaf in values)
    labels = Labels(model.dynamics.names, model.sensor.reads_first_states)
    shares_covariances = model.linear and not method.is_adaptive(model)
    return System(model, method, values, patterns, labels, shares_covariances)
