"""The discrete choices in a model: a component of each mixture, and a mode of the dynamics.

A choice replaces a node of the model's tree, so it reaches inside any part that wraps another.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from kfjax._model.maps import Vector
from kfjax._model.mixture import AbstractMixture, Collapsed
from kfjax._model.model import Step
from kfjax._model.switching import Switching
from kfjax._model.weights import Weights, to_log

T = TypeVar("T")


def find(kind: type[T], tree: Any) -> list[T]:
    """The outermost nodes of this kind."""
    return [x for x in jax.tree.leaves(tree, lambda x: isinstance(x, kind)) if isinstance(x, kind)]


def substitute(kind: type, tree: T, replacements: Sequence[Any]) -> T:
    """`tree` with these in place of the nodes that `find` gives."""
    if not replacements:
        return tree
    rest = iter(replacements)
    return jax.tree.map(
        lambda x: next(rest) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )


def with_parts(step: Step, **parts: Any) -> Step:
    """The same step, with other dynamics, another sensor or another prior."""
    return dataclasses.replace(step, model=dataclasses.replace(step.model, **parts))


def collapsed(tree: T) -> T:
    """`tree` with each mixture standing as the one Gaussian that has its moments."""
    return substitute(AbstractMixture, tree, [x.collapse() for x in find(AbstractMixture, tree)])


def as_if_gaussian(tree: T) -> T:
    """`tree` as one component's filter will see it, in structure only. Markers may be on."""
    stand_in = Collapsed(np.ones(1), np.zeros(1), np.ones(1))  # pyright: ignore[reportArgumentType]
    return substitute(AbstractMixture, tree, [stand_in] * len(find(AbstractMixture, tree)))


def for_each_component(
    function: Callable[[Step], T], step: Step, part: str
) -> tuple[Weights | None, T]:
    """`function` for each way to take one component of every mixture in a part of the model.

    It gives the log probability of each way, or None if there is no mixture, and stacked results.
    """
    whole = getattr(step.model, part)
    mixtures = [mixture.collapse() for mixture in find(AbstractMixture, whole)]
    if not mixtures:
        return None, jax.tree.map(lambda x: jnp.asarray(x)[None], function(step))
    ways = np.array(list(itertools.product(*(range(len(x.weights)) for x in mixtures))))
    pairs = list(zip(mixtures, ways.T, strict=True))

    def one_way(chosen: list[Any]) -> T:
        return function(with_parts(step, **{part: substitute(AbstractMixture, whole, chosen)}))

    log_weights = jnp.stack([to_log(mixture.weights)[index] for mixture, index in pairs]).sum(0)
    return log_weights, jax.vmap(one_way)([x.take(index[:, None]) for x, index in pairs])


def switching_in(dynamics: Any) -> Switching | None:
    found = find(Switching, dynamics)
    if len(found) > 1:
        raise ValueError(
            "The dynamics hold several Switching parts. List every combination of their modes in "
            "a single one."
        )
    return found[0] if found else None


def each_mode(dynamics: T) -> list[T]:
    """The dynamics as they are in each mode. Those that do not switch have one."""
    switching = switching_in(dynamics)
    if switching is None:
        return [dynamics]
    return [substitute(Switching, dynamics, [mode]) for mode in switching.modes]


def draw_components(key: PRNGKeyArray, tree: T) -> T:
    """`tree` with one component of each mixture, at random."""
    mixtures = enumerate(find(AbstractMixture, tree))
    drawn = [mixture.draw(jax.random.fold_in(key, i)) for i, mixture in mixtures]
    return substitute(AbstractMixture, tree, drawn)


def draw_start(key: PRNGKeyArray, step: Step) -> tuple[Vector, Int[Array, ""]]:
    """The first state and the first mode. Every mixture in `step` has been drawn from."""
    model, switching = step.model, switching_in(step.model.dynamics)
    x = model.prior.sample(key, with_parts(step, dynamics=each_mode(model.dynamics)[0]))
    if switching is None:
        return x, jnp.int32(0)
    return x, _draw_index(key, switching.log_initial())


def draw_move(
    key: PRNGKeyArray, step: Step, x: Vector, mode: Int[Array, ""]
) -> tuple[Vector, Int[Array, ""]]:
    """The next state and the next mode. Every mixture in `step` has been drawn from."""
    switching = switching_in(step.model.dynamics)
    moved = [d.transition(step.now, x).sample(key, x) for d in each_mode(step.model.dynamics)]
    if switching is None:
        return moved[0], mode
    mode = _draw_index(key, switching.log_transitions()[mode])
    return jnp.stack(moved)[mode], mode


def _draw_index(key: PRNGKeyArray, log_weights: Weights) -> Int[Array, ""]:
    # Far from the small numbers that a prior or a map may fold into the same key.
    return jax.random.categorical(jax.random.fold_in(key, 2**31), log_weights).astype(jnp.int32)
