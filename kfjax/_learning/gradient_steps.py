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
from kfjax._learning.replay import update_of
from kfjax._learning.space import Params, Vector


class GradientSteps:
    """Gives the optimiser a dict of free coordinates, and the objective for each measurement."""

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        objective: Objective,
        observations: int,
        batches: Batches | None,
        monitor: Monitor,
    ) -> None:
        self.update, self.dtype = update_of(optimizer), jax.dtypes.canonicalize_dtype(float)
        self.objective, self.batches, self.monitor = objective, batches, monitor
        self.weight = objective.fits / observations
        self.alive = np.isfinite(monitor.current.value)
        fresh = optimizer.init(jax.device_put(self._tree(monitor.current.x)))
        _refuse_lookahead(fresh)
        self.state = _restored(fresh, monitor.state)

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
        def evaluate(tree: Params) -> tuple[np.ndarray, Params]:
            return self._scaled(objective(objective.space.clip(self._vector(tree))))

        tree, (value, gradient) = self._tree(point.x), self._scaled(point)
        updates, self.state = self.update(evaluate, tree, self.state, value, gradient)
        self.monitor.state = jax.tree.leaves(self.state)
        return point.x + self._vector(updates)

    def _scaled(self, point: Point) -> tuple[np.ndarray, Params]:
        value = self.weight * point.value[self.alive].sum()
        return np.asarray(value, self.dtype), self._tree(self.weight * point.gradient)

    def _tree(self, x: Vector) -> Params:
        return self.objective.space.unpack(x.astype(self.dtype))

    def _vector(self, tree: Any) -> Vector:
        space = self.objective.space
        return space.pack(np.asarray(tree[p.name], float) for p in space.parameters)


def _refuse_lookahead(state: Any) -> None:
    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    if any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead))):
        raise ValueError(
            "optimizer cannot be optax.lookahead, which needs a fast and a slow copy of the "
            "parameters, while fit keeps one. Pass the fast optimiser alone."
        )


def _restored(fresh: Any, saved: list[np.ndarray]) -> Any:
    """The saved state, unless it is that of another kind of optimiser."""
    leaves, structure = jax.tree.flatten(fresh)
    if [np.shape(x) for x in leaves] != [np.shape(x) for x in saved]:
        saved = leaves  # but with no weak types, which would make the second step compile again
    pairs = zip(leaves, saved, strict=True)
    return jax.tree.unflatten(structure, [_like(leaf, array) for leaf, array in pairs])


def _like(leaf: Any, array: np.ndarray) -> Array:
    dtype = jnp.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return leaf
    return jax.device_put(np.asarray(array, dtype))
