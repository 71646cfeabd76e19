"""The model for a table: a stock one with learned noise, or a saved one."""

import difflib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kfjax as kf
from kfjax._cli.columns import Axis, Series, stock_model
from kfjax._cli.console import Console
from kfjax._cli.noise import learn_noise
from kfjax._cli.options import STOCK
from kfjax._cli.screening import outliers
from kfjax._model.places import placed
from kfjax._model.values import PerStep, PerTrack, Positive
from kfjax.io import Table
from kfjax.models._layout import with_derivatives


class Learned(NamedTuple):
    """One learned number."""

    parameter: str
    estimate: float
    stderr: float


def learn(
    tracks: kf.Tracks,
    names: tuple[str, ...],
    order: int,
    position: bool,
    robust: bool,
    console: Console,
) -> tuple[kf.Model, list[Learned], np.ndarray]:
    """A stock model with the tracks' own noise, what was learned, and which cells are wild."""
    m = len(names)
    Q, R = np.empty((2, m))
    learned: list[Learned] = []
    wild = np.zeros((tracks.lengths.sum(), m), bool)
    for group in _groups(m, position):
        label = "position" if len(group) > 1 else names[group[0]]
        with console.stage(f"Learning the noise of {label}"):
            noise, flags = learn_noise([Series.of(tracks, j) for j in group], order, robust)
        if noise.doubt:
            console.warn(f"For {label}, {noise.doubt}.")
        Q[group], R[group], wild[:, group] = noise.Q, noise.R, flags[:, None]
        learned += [
            Learned(f"Q[{label}]", noise.Q, noise.Q_error),
            Learned(f"R[{label}]", noise.R, noise.R_error),
        ]
    states = with_derivatives(names, order)
    return stock_model(names if len({*states}) == len(states) else m, order, Q, R), learned, wild


def wild_cells(axes: list[Axis], tracks: kf.Tracks, position: bool) -> np.ndarray:
    wild = np.stack([outliers(axis, Series.of(tracks, j)) for j, axis in enumerate(axes)], axis=1)
    for group in _groups(len(axes), position):
        wild[:, group] = wild[:, group].any(1, keepdims=True)
    return wild


def _groups(m: int, position: bool) -> list[list[int]]:
    """The columns that share their noise and their outliers, as east and north do."""
    return [[0, 1]] * position + [[j] for j in range(2 * position, m)]


def learned_in(fitted: kf.Fit) -> list[Learned]:
    return [
        Learned(f"{name}{list(at) or ''}", float(x), float(np.asarray(fitted.stderr[name])[at]))
        for name, values in fitted.params.items()
        for at, x in np.ndenumerate(values)
    ]


def load(name: str) -> kf.Model:
    path = Path(name).expanduser()
    if not path.exists():
        close = difflib.get_close_matches(name, STOCK, 1)
        advice = f"Did you mean {close[0]}?" if close else f"The names are {', '.join(STOCK)}."
        raise ValueError(f"--model {name} is neither a stock model nor a file. {advice}")
    return kf.load(path)


def check_inputs(model: kf.Model, given: bool, command: str) -> None:
    """A saved model has none of the user's functions, so inputs act only through B and D."""
    needed = any(re.search(r"\.[BD](\[|$)", place.name) for place, _ in placed(model))
    if given and not needed:
        raise ValueError("The model has no B or D, so it takes no inputs. Leave out --inputs.")
    if needed and command == "forecast":
        raise ValueError(
            "The model takes inputs, whose future is not in the file. Forecast it in Python, with "
            "kfjax.forecast(..., future_inputs=)."
        )
    if needed and not given:
        raise ValueError("The model takes inputs. Name their columns with --inputs.")


def check_columns(model: kf.Model, table: Table) -> None:
    """Refuse a saved model whose states show that it was made for other columns."""
    H, states = sensor_matrix(model), model.dynamics.names
    if H is None:
        return
    expected = list(states[: len(H)]) if states and model.sensor.reads_first_states else []
    given = list(table.columns)
    misplaced = any(a != b and a in given for a, b in zip(expected, given, strict=False))
    if len(H) != len(given) or misplaced:
        raise ValueError(
            f"The model measures {', '.join(expected) or f'{len(H)} column(s)'}, but was given "
            f"{', '.join(given)}. Name the same columns, in the same order."
        )
    if expected[:2] == ["east", "north"] != given[:2]:
        raise ValueError(
            "The model measures metres east and north. Give --latitude and --longitude, or columns "
            "named east and north."
        )


def sensor_matrix(model: kf.Model) -> np.ndarray | None:
    """H, if the readings are a fixed H times the state, plus noise."""
    sensor = model.sensor
    if not isinstance(sensor, kf.LinearSensor) or sensor.D is not None or sensor.offset is not None:
        return None
    if isinstance(sensor.H, PerStep | PerTrack) or not hasattr(sensor.H, "__array__"):
        return None
    return np.atleast_2d(np.asarray(sensor.H)) if np.ndim(sensor.H) else None


def axes_of(model: kf.Model) -> list[Axis]:
    """Each column's own model, if this is one such as `learn` gives, and otherwise nothing."""
    motion, H = model.dynamics, sensor_matrix(model)
    if (
        H is None
        or not model.sensor.reads_first_states
        or not isinstance(motion, kf.ContinuousDynamics)
    ):
        return []
    m, n = H.shape
    noises = motion.Q, getattr(model.sensor, "R", None)
    Q, R = (x.value if isinstance(x, Positive) else x for x in noises)
    fixed = all(hasattr(x, "__array__") for x in (motion.f, motion.G, Q, R))
    flat = isinstance(model.prior, kf.Diffuse) and not model.prior.others
    free = motion.B is None and motion.offset is None and not motion.angles
    if not (fixed and flat and free and n in (m, 2 * m, 3 * m)):
        return []
    polynomial = np.array_equal(motion.f, np.eye(n, k=m))
    if not (polynomial and np.array_equal(motion.G, np.eye(n, m, m - n))):
        return []
    if not all(np.shape(x) in ((), (m,)) and np.all(np.asarray(x) > 0) for x in (Q, R)):
        return []
    return [Axis(n // m, float(q), float(r)) for q, r, _ in np.broadcast(Q, R, np.empty(m))]


def state_names(model: kf.Model, columns: tuple[str, ...], n: int) -> tuple[str, ...]:
    """What the output calls the states."""
    if axes := axes_of(model):
        return tuple(with_derivatives(columns, axes[0].order))
    own = model.dynamics.names or [f"state_{i}" for i in range(n)]
    return (*columns, *own[len(columns) :]) if model.sensor.reads_first_states else tuple(own)
