"""The demo: learn drag and noise from many short flights, and smooth them."""

import time
from pathlib import Path
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import kfjax as kf
from kfjax import models, plot
from kfjax._cli.console import Console, aligned
from kfjax._cli.job import start_jax
from kfjax._cli.picture import check_picture_target, rendered
from kfjax._cli.rows import readings
from kfjax._files import replacing

TRUTH = {"dynamics.drag": 0.006, "dynamics.Q": 0.5, "sensor.R": 4.0}
START = {"dynamics.drag": 0.0005, "dynamics.Q": 20.0, "sensor.R": 0.2}
_LABELS = "drag (1/m)", "Q (m^2/s^3)", "R (m^2)"
_LAUNCH, _LAUNCH_STD = (0.0, 0.0, 36.0, 36.0), (1.0, 1.0, 8.0, 5.0)
_GRAVITY = 9.80665
_MOST_STEPS = 80
_SUBSTEPS = 10
_GAP = 8  # steps
_DRAWN = 6


def _acceleration(v: Any, drag: Any) -> Any:
    """Of gravity and drag, for velocities in the last axis of a NumPy or JAX array."""
    speed = (v * v).sum(-1, keepdims=True) ** 0.5
    return -drag * speed * v - np.broadcast_to([0, _GRAVITY], v.shape)


def _rate(x: Array, drag: Array) -> Array:
    """dx/dt, for a state of position and then velocity."""
    velocity = x[2:]
    return jnp.concatenate([velocity, _acceleration(velocity, drag)])


def flight_model(drag: Any, Q: Any, R: Any) -> kf.Model:
    """A ball that is launched from the origin at about 50 m/s, and whose position is measured."""
    names = "distance", "height", "distance_rate", "height_rate"
    gusts = np.eye(4, 2, -2)  # white noise of density Q acts on the velocity
    motion = kf.ContinuousDynamics(_rate, Q, G=gusts, params={"drag": drag}, names=names)
    launch = kf.Gaussian(_LAUNCH, np.square(_LAUNCH_STD))
    return kf.Model(motion, models.position(motion, R), launch)


def simulate(flights: int, seed: int) -> tuple[list[np.ndarray], kf.Tracks]:
    """True states and readings, at uneven times until each flight lands, with gaps."""
    random = np.random.default_rng(seed)
    times = random.uniform(0.05, 0.15, (flights, _MOST_STEPS)).cumsum(1)
    states = _fly(random, np.diff(times))
    y = random.normal(states[..., :2], TRUTH["sensor.R"] ** 0.5)
    step = np.arange(_MOST_STEPS)[None, :]
    aloft = np.logical_and.accumulate((states[..., 1] > 0) | (states[..., 3] > 0) | (step == 0), 1)
    lengths = aloft.sum(1)
    gap = (random.uniform(0.1, 0.8, flights) * lengths).astype(int)[:, None]
    y[((gap <= step) & (step < gap + _GAP)) | (random.random(times.shape) < 0.1)] = np.nan
    tracks = kf.Tracks.from_rows(y[aloft], lengths, times=times[aloft])
    return np.split(states[aloft], lengths.cumsum()[:-1]), tracks


def _fly(random: np.random.Generator, intervals: np.ndarray) -> np.ndarray:
    """The states, by short midpoint steps that owe nothing to the filter and need no compiling."""
    drag = TRUTH["dynamics.drag"]
    states = [random.normal(_LAUNCH, _LAUNCH_STD, (len(intervals), 4))]
    for h in intervals.T[:, :, None] / _SUBSTEPS:
        x, v = np.hsplit(states[-1], 2)
        for _ in range(_SUBSTEPS):
            gust = np.sqrt(TRUTH["dynamics.Q"] * h) * random.normal(size=v.shape)
            change = h * _acceleration(v + h / 2 * _acceleration(v, drag), drag) + gust
            x, v = x + h * (v + change / 2), v + change
        states.append(np.hstack([x, v]))
    return np.stack(states, axis=1)


def run(flights: int, seed: int, picture: Path) -> None:
    began, console, picture = time.perf_counter(), Console(), picture.expanduser()
    check_picture_target(picture, None)
    start_jax()
    states, tracks = simulate(flights, seed)
    y, true = readings(tracks), np.concatenate(states)[:, :2]
    seen = np.isfinite(y).all(1)
    click.echo(
        f"Simulated {flights:,} flights with drag, of {tracks.lengths.min()} to "
        f"{tracks.lengths.max()} steps: {len(y):,} in all, {1 - seen.mean():.0%} without a reading."
    )

    poor = flight_model(*map(kf.Positive, START.values()))
    click.echo("Learning drag, Q and R from a poor start. The first step compiles the gradient.")
    fitted = kf.fit(poor, tracks, progress=True)
    rows: list[tuple[str, ...]] = [("", "start", "true", "learned", "std. error")]
    for label, key in zip(_LABELS, TRUTH, strict=True):
        values = (f"{source[key]:.4g}" for source in (START, TRUTH, fitted.params))
        rows.append((label, *values, f"{fitted.stderr[key]:.2g}"))
    click.echo(f"{fitted.message}\n\n{aligned(rows)}\n")

    with console.stage("Smoothing"):
        before, after = (kf.smooth(model, tracks) for model in (poor, fitted.model))
    errors = {
        "the readings": (y - true)[seen],
        "smoothed, with the starting values": before.rows("mean")[:, :2] - true,
        "smoothed, with the learned values": after.rows("mean")[:, :2] - true,
    }
    rows = [(name, f"{np.sqrt((e**2).sum(1).mean()):.2f} m") for name, e in errors.items()]
    click.echo(aligned([("", "RMS position error"), *rows]))

    with console.stage("Drawing"), replacing(picture) as file:
        file.write(rendered(_draw(tracks, states, fitted, after), picture))
    click.echo(f"\nSaved {picture}. It all took {time.perf_counter() - began:.0f} s.")


def _draw(
    tracks: kf.Tracks, states: list[np.ndarray], fitted: kf.Fit, smoothed: kf.Estimates
) -> Figure:
    figure = Figure((12, 8), layout="constrained")
    figure.suptitle(f"Drag and noise learned from {len(tracks):,} flights", fontweight="bold")
    axes = figure.subplot_mosaic("AA;BC", height_ratios=[1.5, 1])
    by_range = np.argsort([path[-1, 0] for path in states])
    some = np.unique(by_range[(np.linspace(0.03, 0.97, _DRAWN) * len(states)).astype(int)]).tolist()
    look: dict[str, Any] = {"y": tracks, "truth": states, "color": "C0"}
    plot.paths(smoothed, tracks=some, ellipses=8, ax=axes["A"], **look)
    axes["A"].set(xlabel="distance (m)", ylabel="height (m)")
    plot.bands(smoothed, "distance_rate", track=some[-1], ax=axes["B"], **look)
    axes["B"].set(xlabel="time (s)", ylabel="one flight's horizontal speed (m/s)")
    plot.history(fitted, ax=axes["C"])
    return figure
