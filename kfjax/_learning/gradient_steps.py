"""Steps by an optax optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from kfjax._learning.batches import Batches
from kfjax._learning.monitor import Monitor
from kfjax._learning.objective import Objective, Point
from kfjax._learning.space import Params, Vector


class GradientSteps:
    """Gives the optimiser a dict of free coordinates, and the objective for each measurement.

    The optimiser runs uncompiled, so that its line search, if it has one, can call the compiled
    gradient, and needs no copy of the filter for itself.
    """

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        objective: Objective,
        observations: int,
        batches: Batches | None,
        monitor: Monitor,
    ) -> None:
        self.optimizer = optax.with_extra_args_support(optimizer)
        self.objective, self.batches, self.monitor = objective, batches, monitor
        self.weight = objective.fits / observations
        self.alive = np.isfinite(monitor.current.value)
        self.state = self.optimizer.init(self._tree(monitor.current.x))
        if monitor.state:
            self.state = _restored(self.state, monitor.state)

    def __call__(self, point: Point) -> Vector:
        """Where one step leads, or with minibatches, one pass over them."""
        if self.batches is None:
            return self._update(self.objective, point)
        x = safe = point.x
        for source in self.batches.epoch(len(self.monitor.history)):
            objective = self.objective.on(source)
            point = objective(x)
            if np.isfinite(point.value[self.alive]).all():
                safe, x = x, objective.space.clip(self._update(objective, point))
            else:
                x = (safe + x) / 2
        return x

    def _update(self, objective: Objective, point: Point) -> Vector:
        def evaluate(tree: Params) -> tuple[Array, Params]:
            with jax.disable_jit(False):
                return self._scaled(objective(objective.space.clip(self._vector(tree))))

        @jax.custom_jvp
        def value_fn(tree: Params) -> Array:
            return evaluate(tree)[0]

        @value_fn.defjvp
        def _(primals: tuple[Params], tangents: tuple[Params]) -> tuple[Array, Array]:
            value, gradient = evaluate(*primals)
            return value, jnp.asarray(optax.tree.vdot(gradient, *tangents))

        tree, (value, gradient) = self._tree(point.x), self._scaled(point)
        with jax.disable_jit():
            updates, self.state = self.optimizer.update(
                gradient, self.state, tree, value=value, grad=gradient, value_fn=value_fn
            )
        self.monitor.state = jax.tree.leaves(self.state)
        return point.x + self._vector(updates)

    def _scaled(self, point: Point) -> tuple[Array, Params]:
        value = self.weight * point.value[self.alive].sum()
        return jnp.asarray(value, float), self._tree(self.weight * point.gradient)

    def _tree(self, x: Vector) -> Params:
        return {name: jnp.asarray(z, float) for name, z in self.objective.space.unpack(x).items()}

    def _vector(self, tree: Any) -> Vector:
        space = self.objective.space
        return space.pack(np.asarray(tree[p.name], float) for p in space.parameters)


def _restored(fresh: Any, saved: list[np.ndarray]) -> Any:
    """The saved state, unless it is that of another kind of optimiser."""
    leaves, structure = jax.tree.flatten(fresh)
    if [np.shape(x) for x in leaves] != [np.shape(x) for x in saved]:
        return fresh
    pairs = zip(leaves, saved, strict=True)
    return jax.tree.unflatten(structure, [_like(leaf, array) for leaf, array in pairs])


def _like(leaf: Any, array: np.ndarray) -> Array:
    dtype = jnp.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return leaf
    return jnp.asarray(array, dtype)
