"""The layout that every stock model shares: all positions, then all velocities, and so on."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.dynamics import AbstractDynamics

Axes: TypeAlias = int | Sequence[str]

_SUFFIXES = ("", "_rate", "_acceleration")


def axis_names(axes: Axes) -> tuple[str, ...]:
    """The names of the axes, from their number or as given."""
    if isinstance(axes, int | np.integer) and not isinstance(axes, bool) and axes > 0:
        return tuple("xyz"[:axes]) if axes <= 3 else tuple(f"x{i}" for i in range(axes))
    if isinstance(axes, Sequence) and not isinstance(axes, str):
        names = tuple(axes)
        if names and all(isinstance(name, str) for name in names):
            return names
    raise ValueError(
        "axes must be a number of axes, such as 2, or their names, such as ['east', 'north'], "
        f"but is {axes!r}."
    )


def axes_in(names: Sequence[str] | None, orders: int) -> Axes:
    """The axes that gave these states. Fewer than `orders` other states may follow theirs."""
    assert names is not None
    axes = tuple(names[: len(names) // orders])
    return len(axes) if axes == axis_names(len(axes)) else axes


def state_names(axes: Axes, orders: int, *others: str) -> tuple[str, ...]:
    """The names of the positions and of their first `orders - 1` derivatives, then `others`."""
    return distinct(
        [*with_derivatives(axis_names(axes), orders), *others], "Give the axes other names."
    )


def with_derivatives(positions: Sequence[str], orders: int) -> list[str]:
    return [name + suffix for suffix in _SUFFIXES[:orders] for name in positions]


def distinct(names: Sequence[str], advice: str) -> tuple[str, ...]:
    for i, name in enumerate(names):
        if name in names[:i]:
            raise ValueError(f"Two states would be named {name!r}. {advice}")
    return tuple(names)


def highest_order(axes: Axes, orders: int) -> np.ndarray:
    """The matrix that adds one number for each axis to the highest derivative."""
    d = len(axis_names(axes))
    return np.eye(orders * d, d, -(orders - 1) * d)


def names_of(dynamics: Any, user: str) -> tuple[str, ...]:
    if not isinstance(dynamics, AbstractDynamics):
        raise ValueError(
            f"{user} takes the dynamics first, to find the states by name, but got a "
            f"{type(dynamics).__name__}."
        )
    if dynamics.names is None:
        raise ValueError(
            f"{user} finds states by name, but these dynamics have none. Give them "
            "names=['x', 'y', 'x_rate', 'y_rate'] or the like."
        )
    return dynamics.names


def positions_of(dynamics: AbstractDynamics) -> tuple[str, ...]:
    """The states that have a rate. In a random walk, which has no rates, all are positions."""
    names = dynamics.names or ()
    f = dynamics.f if isinstance(dynamics, ContinuousDynamics) else None
    if isinstance(f, np.ndarray) and not f.any():
        return names
    return tuple(name for name in names if rate_name(name) in names)


def rate_name(position: str) -> str:
    return position + _SUFFIXES[1]


def indices(wanted: Sequence[str], names: Sequence[str], user: str) -> tuple[int, ...]:
    for name in wanted:
        if name not in names:
            raise ValueError(f"{user} needs the state {name!r}, but there are {', '.join(names)}.")
    return tuple(map(names.index, wanted))
