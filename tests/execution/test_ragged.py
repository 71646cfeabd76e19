"""Ragged tracks give what each gives alone: eagerly, under JAX's transformations and in a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import kfjax as kf
from kfjax._execution.data import read_data
from kfjax._execution.problem import prepare
from kfjax._learning.batches import Batches
from kfjax._learning.objective import Objective, Parts
from kfjax._learning.space import Space
from kfjax._methods.wrapper import Wrapper
from tests.oracle import assert_close, posterior, random_system, unit

# More tracks than any kernel has lanes for, some of one step, and one far longer than the rest.
LENGTHS = np.r_[1, 2, 1, np.random.default_rng(0).integers(1, 13, 30), 40, 1]
REAL = np.arange(40) < LENGTHS[:, None]
slow = pytest.mark.slow


def cut(array):
    return [rows[:n] for rows, n in zip(array, LENGTHS, strict=True)]


def readings():
    rng, shape = np.random.default_rng(1), (*REAL.shape, 1)
    return np.where(REAL[..., None] & (rng.random(shape) > 0.2), rng.normal(size=shape), np.nan)


def test_each_track_equals_the_dense_joint_gaussian(either_path):
    systems, y, u = zip(
        *(random_system(i, n=2, m=1, steps=n, k=1, q=1) for i, n in enumerate(LENGTHS)), strict=True
    )

    def each(name):
        values = [s[name] for s in systems]
        return kf.PerTrack(np.array(values) if name.endswith("0") else kf.PerStep(values))

    model = kf.Model(
        kf.LinearDynamics(each("F"), each("Q"), B=each("B"), G=each("G"), offset=each("c")),
        kf.LinearSensor(each("H"), each("R"), D=each("D"), offset=each("d")),
        kf.Gaussian(each("m0"), each("P0")),
    )
    tracks = kf.Tracks(y, inputs=u)
    smoothed = kf.smooth(model, tracks)
    scores = jax.jit(kf.log_likelihood)(model, tracks)
    for i in np.flatnonzero(LENGTHS < 20):
        expected = posterior(systems[i], y[i], u[i])
        assert_close(
            (smoothed[i].mean, smoothed[i].cov, smoothed.log_likelihood[i], scores[i]),
            (expected.mean, expected.cov, expected.log_likelihood, expected.log_likelihood),
            1e-7,
        )


def drifting():
    """It names t, which counts from each track's own start, and divides by dt."""
    dynamics = kf.Dynamics(lambda x, t, dt: x * (1 - jnp.exp(-dt)) / dt + jnp.sin(t), 0.3)
    start = kf.PerTrack(np.linspace(-1, 1, len(LENGTHS)))
    return kf.Model(dynamics, kf.Sensor(lambda x, t: x + jnp.cos(t), 0.5), kf.Gaussian(start, 1))


def diffuse():
    trend = kf.LinearDynamics([[1, 1], [0, 1]], 0.1)
    return kf.Model(trend, kf.LinearSensor([[1, 0]], 1), kf.Diffuse(2))


def switching():
    modes = kf.Switching([unit(Q=0.1).dynamics, unit(Q=3).dynamics], [[0.9, 0.1], [0.2, 0.8]])
    return kf.Model(modes, unit().sensor, unit().prior)


@pytest.mark.parametrize(
    ("make", "method", "timed", "run"),
    [
        (drifting, None, False, kf.filter),
        (drifting, kf.UKF(), True, kf.smooth),
        pytest.param(drifting, kf.Gated(), True, kf.smooth, marks=slow),
        pytest.param(diffuse, None, False, kf.filter, marks=slow),
        pytest.param(switching, None, False, kf.filter, marks=slow),
    ],
)
def test_they_equal_a_padded_batch(make, method, timed, run, native):
    model, y = make(), readings()
    times = np.random.default_rng(2).uniform(0.1, 2, REAL.shape).cumsum(1) if timed else None
    tracks = kf.Tracks(cut(y), times=cut(times) if timed else None)
    ragged = run(model, tracks, method=method, keep=["predicted_mean"])
    padded = run(model, y, times=times, method=method, keep=["predicted_mean"])
    assert_close(ragged.log_likelihood, padded.log_likelihood)
    last = np.arange(len(LENGTHS))[:, None], np.minimum(np.arange(40), LENGTHS[:, None] - 1)
    for name in padded.fields:
        expected = np.asarray(getattr(padded, name))
        assert_close(ragged.rows(name), expected[REAL])
        assert_close(getattr(ragged, name), expected[last])
        assert_close(getattr(ragged[7], name), cut(expected)[7])


class Spoiling(Wrapper):
    """Its update fails on reading 100, and its smoother on 200."""

    def update(self, belief, step):
        spoiled = jax.tree.map(lambda x: jnp.where(step.y[0] == 100, jnp.nan, x), belief)
        return self.method.update(spoiled, step)

    def smooth(self, belief, later, step):
        smoothed, details = self.method.smooth(belief, later, step)
        return smoothed._replace(mean=jnp.where(step.y[0] == 200, jnp.nan, smoothed.mean)), details


def test_a_failure_stays_in_its_own_track_and_names_its_own_step(either_path):
    y, method = readings(), Spoiling(kf.KF())
    sound = kf.smooth(unit(), kf.Tracks(cut(y)), method=method)
    early, late = np.flatnonzero(LENGTHS > 8)[::4], np.flatnonzero(LENGTHS > 8)[2::4]
    y[early, 3], y[late, 6] = 100, 200
    with pytest.warns(kf.NumericalWarning, match=f"track {early[0]} failed at step 3"):
        run = kf.smooth(unit(), kf.Tracks(cut(y)), method=method)
    steps = np.full(len(LENGTHS), -1)
    steps[early], steps[late] = 3, 6
    assert (run.failed_step == steps).all()
    assert np.flatnonzero(run.fault == kf.Fault.SMOOTHER).tolist() == late.tolist()
    assert (np.isnan(run.log_likelihood) == (steps >= 0)).all()
    for name in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(run, name)[steps < 0], getattr(sound, name)[steps < 0])


def values():
    """One of each kind: shared, PerTrack, PerStep and PerTrack(PerStep)."""
    rng = np.random.default_rng(3)
    sizes = {"F": (), "Q": len(LENGTHS), "H": 40, "R": REAL.shape}
    return {name: np.asarray(rng.uniform(0.5, 1, size)) for name, size in sizes.items()}


def varied(v):
    return unit(v["F"], kf.PerTrack(v["Q"]), kf.PerStep(v["H"]), kf.PerTrack(kf.PerStep(v["R"])))


def likelihood(model, tracks):
    return (np.arange(len(LENGTHS)) * kf.log_likelihood(model, tracks)).sum()


def moments(model, tracks):
    run = kf.smooth(model, tracks)
    return (run.mean**2).sum() + (run.cov**2).sum() + run.log_likelihood.sum()


def assert_is_gradient(gradient, function, point):
    """Along a random direction in each leaf, by central differences."""
    leaves, structure = jax.tree.flatten(point)
    for i, slopes in enumerate(jax.tree.leaves(gradient)):
        change = np.random.default_rng(i).normal(size=np.shape(slopes))
        up, down = (
            function(structure.unflatten([*leaves[:i], leaves[i] + h * change, *leaves[i + 1 :]]))
            for h in (1e-6, -1e-6)
        )
        assert np.sum(slopes * change) == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("score", [likelihood, moments])
def test_gradients_in_every_kind_of_value_and_in_the_data(score, either_path):
    def function(point):
        return score(varied(point[0]), kf.Tracks.from_rows(point[1], LENGTHS))

    point = values(), readings()[REAL]
    gradient = jax.jit(jax.grad(function))(point)
    assert_is_gradient(gradient, function, point)
    assert not np.asarray(gradient[0]["R"])[~REAL].any()
    assert not np.asarray(gradient[1])[np.isnan(point[1])].any()


def test_gradients_under_vmap(either_path):
    tracks = kf.Tracks(cut(readings()))
    gradient = jax.grad(lambda v: likelihood(unit(v[0], kf.PerTrack(v[1:])), tracks))
    points = np.random.default_rng(0).uniform(0.5, 1, (2, 1 + len(LENGTHS)))
    assert_close(jax.vmap(gradient)(points), np.stack([gradient(v) for v in points]))


@pytest.mark.parametrize("names", ["FQ", "FQHR"])
def test_a_fit_has_the_gradient_of_the_whole_and_of_minibatches(names, either_path):
    model = varied({k: kf.Positive(x) if k in names else x for k, x in values().items()})
    problem = prepare(model, read_data(kf.Tracks(cut(readings())), None, None), None)
    space = Space((problem.model, problem.method), problem.dtype)
    whole = Objective(space, Parts.whole(problem, len(LENGTHS)))
    point = whole(space.start)
    assert_close(point.value, -kf.log_likelihood(varied(values()), readings()).sum())
    assert_is_gradient(point.gradient, lambda x: whole(x).value[0], space.start)
    batches = Batches(problem, len(LENGTHS), 8, seed=0)
    assert_close(whole.on(batches.whole)(space.start), point)
    epoch = [whole.on(batch)(space.start).gradient for batch in batches.epoch(0)]
    assert_close(np.mean(epoch, 0), point.gradient)


def test_fits_equal_those_of_a_padded_batch(native):
    y = (
        np.nancumsum(readings(), 1)
        + readings()[:, :, :] * np.cos(np.arange(40) ** 2)[None, :, None]
    )
    model = unit(Q=kf.Positive(1.0), R=kf.PerStep(values()["H"]), mean=kf.PerTrack(values()["Q"]))
    expected = kf.fit(model, y)
    for options in ({}, {"batch_size": 8}):
        fitted = kf.fit(model, kf.Tracks(cut(y)), **options)
        assert fitted.converged
        assert_close(fitted.params, expected.params, 1e-3)
    options = {"batch_size": 8, "optimizer": optax.adam(0.02), "tolerance": 0.1}
    assert_close(kf.fit(model, kf.Tracks(cut(y)), **options).params, expected.params, 0.03)
