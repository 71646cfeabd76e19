"""Compiling an optax update whose line search calls an objective that is not compiled with it.

A second copy of the filter inside the update would double the time to compile, and a callback
that ran the filter could deadlock. So the callback only looks up points that are already known.
If it meets a new one, that is evaluated outside, and the update, which is cheap, runs again.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from kfjax._learning.space import Params

Evaluate = Callable[[Params], tuple[np.ndarray, Params]]


class Update:
    """One optimiser's update, with its value, gradient and `value_fn` supplied."""

    def __init__(self, optimizer: optax.GradientTransformation) -> None:
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._compiled, self._lock = jax.jit(self._update), threading.RLock()
        self._known: dict[bytes, np.ndarray] = {}
        self._wanted: list[bytes] = []

    def __call__(
        self, evaluate: Evaluate, tree: Params, state: Any, value: np.ndarray, gradient: Params
    ) -> tuple[Params, Any]:
        """The updates and the next state. All the arrays have the type of `value`."""
        names = sorted(tree)
        cuts = np.cumsum([tree[name].size for name in names])[:-1]
        with self._lock:
            self._known.clear()
            while True:
                self._wanted.clear()
                result = jax.block_until_ready(self._compiled(tree, state, value, gradient))
                if not self._wanted:
                    return result
                parts = zip(
                    names, np.split(np.frombuffer(self._wanted[0], value.dtype), cuts), strict=True
                )
                found, slopes = evaluate({name: x.reshape(tree[name].shape) for name, x in parts})
                answer = np.concatenate([found[None], *(slopes[name].ravel() for name in names)])
                self._known[self._wanted[0]] = answer.view(np.uint8).reshape(len(answer), -1)

    def _update(self, tree: Params, state: Any, value: Array, gradient: Params) -> Any:
        def evaluate(tree: Params) -> tuple[Array, Array]:
            # As bytes, because the callback's thread may not share this one's float64 setting.
            x = lax.bitcast_convert_type(ravel_pytree(tree)[0], jnp.uint8)
            shape = jax.ShapeDtypeStruct((len(x) + 1, x.shape[1]), jnp.uint8)
            found = lax.bitcast_convert_type(
                jax.pure_callback(self._look_up, shape, x), value.dtype
            )
            return found[0], found[1:]

        @jax.custom_jvp
        def value_fn(tree: Params) -> Array:
            return evaluate(tree)[0]

        @value_fn.defjvp
        def _(primals: tuple[Params], tangents: tuple[Params]) -> tuple[Array, Array]:
            value, slopes = evaluate(*primals)
            return value, (slopes * ravel_pytree(*tangents)[0]).sum()

        return self._optimizer.update(
            gradient, state, tree, value=value, grad=gradient, value_fn=value_fn
        )

    def _look_up(self, x: Array) -> np.ndarray:
        key = np.asarray(x).tobytes()
        if key not in self._known:
            self._wanted.append(key)
        return self._known.get(key, np.zeros((x.shape[0] + 1, x.shape[1]), np.uint8))


@functools.lru_cache(maxsize=8)
def update_of(optimizer: optax.GradientTransformation) -> Update:
    return Update(optimizer)
