"""Dynamics that jump between several modes."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.functions import Instant
from kfjax._model.maps import Map, Vector
from kfjax._model.places import holds
from kfjax._model.probabilities import learned_as_probabilities
from kfjax._model.shapes import as_matrix, as_vector
from kfjax._model.values import Entries, Marker, as_value
from kfjax._model.weights import Weights, to_log


class Switching(AbstractDynamics):
    """Dynamics that follow one of M modes, chosen at each step by a Markov chain.

    The mode at a step is the one that carried the state to it. `IMM` is the method for them.

    Args:
        modes: The dynamics in each mode, of any kinds, over the same states and angles.
        transitions: `(M, M)`. Entry (i, j) is the probability that mode j follows mode i, so each
            row sums to one. To learn it, use `Probabilities`. A `PerStep` entry t leads to t + 1.
        initial: The probability of each mode at the first measurement. The default is equal.
    """

    modes: tuple[AbstractDynamics, ...]
    transitions: Any = eqx.field(metadata=holds("probabilities"))
    initial: Any = eqx.field(metadata=holds("probabilities"))
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self, modes: Sequence[AbstractDynamics], transitions: Any, initial: Any = None
    ) -> None:
        self.modes = tuple(modes) if isinstance(modes, Sequence) else ()
        if not self.modes or not all(isinstance(mode, AbstractDynamics) for mode in self.modes):
            raise ValueError(
                "modes must be a list of dynamics, such as [LinearDynamics(F, 0.1), "
                "LinearDynamics(F, 10.0)]. The sensor and the prior are common to all of them."
            )
        if any(isinstance(x, Switching) for x in jax.tree.leaves(self.modes, _is_switching)):
            raise ValueError("A mode cannot itself be Switching. List all the modes in one.")
        angles = [sorted(mode.angles) for mode in self.modes]
        names = {mode.names for mode in self.modes} - {None}
        if len(names) > 1 or any(listed != angles[0] for listed in angles):
            found = f"names {sorted(map(str, names))}" if len(names) > 1 else f"angles {angles}"
            raise ValueError(
                f"All the modes must describe the same states, but they have the {found}. Give "
                "each mode every state, even those that it leaves alone."
            )
        self.angles, self.names = self.modes[0].angles, next(iter(names), None)
        self.transitions = _as_probabilities(transitions, "dynamics.transitions")
        self.initial = None if initial is None else _as_probabilities(initial, "dynamics.initial")
        if not isinstance(self.transitions, Marker):
            self._matrix()

    @property
    def linear(self) -> bool:
        return False

    def transition(self, now: Instant, like: Vector) -> Map:
        raise ValueError(
            "These dynamics switch between modes, but this needs a single one. Run the model with "
            "method=IMM(), or pass one of dynamics.modes."
        )

    def log_transitions(self) -> Float[Array, "M M"]:
        """Markers are off."""
        return to_log(jnp.asarray(self._matrix()))

    def log_initial(self) -> Weights:
        """Markers are off."""
        count = len(self.modes)
        if self.initial is None:
            return jnp.full(count, -np.log(count), self.transitions.dtype)
        return to_log(as_vector(self.initial, count, "dynamics.initial"))

    def _matrix(self) -> Float[Array, "M M"]:
        count = len(self.modes)
        why = f"there are {count} modes"
        return as_matrix(self.transitions, count, count, "dynamics.transitions", why)


def _as_probabilities(value: Any, name: str) -> Any:
    value = as_value(value, name)
    if isinstance(value, Entries):
        raise ValueError(
            f"The entries of {name} must keep their sum of one, so mark it as a whole, as in "
            "Probabilities([[0.9, 0.1], [0.2, 0.8]]). Entries that are zero stay so."
        )
    return learned_as_probabilities(value, name)


def _is_switching(node: Any) -> bool:
    return isinstance(node, Switching)
