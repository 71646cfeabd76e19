"""Ragged tracks that run end to end give what each gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax._execution.chains import deal
from kfjax._execution.data import read_data
from kfjax._execution.problem import prepare
from kfjax._methods.wrapper import Wrapper
from tests.oracle import assert_close, posterior, random_system, unit

LENGTHS = np.r_[1, 2, 1, np.random.default_rng(0).integers(1, 36, 220), 90, 1]
REAL = np.arange(90) < LENGTHS[:, None]


def cut(array):
    return [rows[:n] for rows, n in zip(array, LENGTHS, strict=True)]


def readings(m=1):
    rng, shape = np.random.default_rng(1), (*REAL.shape, m)
    return np.where(REAL[..., None] & (rng.random(shape) > 0.2), rng.normal(size=shape), np.nan)


def chains_of(model, tracks, method=None):
    """The shape of the chains that an eager run would use, or None."""
    problem = prepare(model, read_data(tracks, None, None), method, may_chain=True)
    return None if problem.ends is None else problem.groups[0].shape[:2]


def test_each_track_equals_the_dense_joint_gaussian():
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
    assert chains_of(model, tracks)
    smoothed, scores = kf.smooth(model, tracks), kf.log_likelihood(model, tracks)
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
        pytest.param(drifting, kf.Gated(), True, kf.smooth, marks=pytest.mark.slow),
        pytest.param(diffuse, None, False, kf.filter, marks=pytest.mark.slow),
        pytest.param(switching, None, False, kf.filter, marks=pytest.mark.slow),
    ],
)
def test_chains_equal_a_padded_batch(make, method, timed, run):
    model, y = make(), readings()
    times = np.random.default_rng(2).uniform(0.1, 2, REAL.shape).cumsum(1) if timed else None
    tracks = kf.Tracks(cut(y), times=cut(times) if timed else None)
    assert chains_of(model, tracks, method)
    chains = run(model, tracks, method=method, keep=["predicted_mean"])
    with kf.tuning(unroll=False):
        padded = run(model, y, times=times, method=method, keep=["predicted_mean"])
    assert_close(chains.log_likelihood, padded.log_likelihood)
    last = np.arange(len(LENGTHS))[:, None], np.minimum(np.arange(90), LENGTHS[:, None] - 1)
    for name in padded.fields:
        expected = np.asarray(getattr(padded, name))
        assert_close(chains.rows(name), expected[REAL])
        assert_close(getattr(chains, name), expected[last])
        assert_close(getattr(chains[7], name), cut(expected)[7])


class Spoiling(Wrapper):
    """Its update fails on reading 100, and its smoother on 200."""

    def update(self, belief, step):
        spoiled = jax.tree.map(lambda x: jnp.where(step.y[0] == 100, jnp.nan, x), belief)
        return self.method.update(spoiled, step)

    def smooth(self, belief, later, step):
        spoiled = jax.tree.map(lambda x: jnp.where(step.y[0] == 200, jnp.nan, x), later)
        return self.method.smooth(belief, spoiled, step)


def test_a_failure_stays_in_its_own_track_and_names_its_own_step():
    y, method = readings(), Spoiling(kf.KF())
    sound = kf.smooth(unit(), kf.Tracks(cut(y)), method=method)
    early, late = np.flatnonzero(LENGTHS > 9)[::9], np.flatnonzero(LENGTHS > 9)[4::9]
    y[early, 3], y[late, 6] = 100, 200
    assert chains_of(unit(), kf.Tracks(cut(y)), method)
    with pytest.warns(kf.NumericalWarning, match=f"track {early[0]} failed at step 3"):
        run = kf.smooth(unit(), kf.Tracks(cut(y)), method=method)
    steps = np.full(len(LENGTHS), -1)
    steps[early], steps[late] = 3, 6
    assert (run.failed_step == steps).all()
    assert (np.flatnonzero(run.fault == kf.Fault.SMOOTHER) == late).all()
    assert (np.isnan(run.log_likelihood) == (steps >= 0)).all()
    for name in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(run, name)[steps < 0], getattr(sound, name)[steps < 0])


def test_no_transformation_meets_chains_even_through_a_closure():
    tracks, shapes = kf.Tracks(cut(readings())), []

    def look(pull):
        model = kf.Model(kf.Dynamics(lambda x: pull * x, 1), unit().sensor, unit().prior)
        shapes.append(chains_of(model, tracks))
        return pull

    look(0.5), jax.grad(look)(0.5), jax.jit(look)(0.5), jax.vmap(look)(jnp.ones(2))
    assert [shape is not None for shape in shapes] == [True, False, False, False]


def test_the_real_ships_need_little_padding(data):
    ids = np.loadtxt(data / "ships" / "solent_ais.csv", delimiter=",", skiprows=1, usecols=1)
    tracks = kf.Tracks.from_rows(np.zeros(len(ids)), np.unique(ids, return_counts=True)[1])
    assert np.prod(chains_of(unit(), tracks)) <= 1.2 * len(ids)


@pytest.mark.parametrize("seed", range(20))
def test_dealing_many_at_once_equals_dealing_one_by_one(seed):
    rng = np.random.default_rng(seed)
    lengths = np.exp(rng.uniform(0, rng.uniform(1, 7), rng.integers(1, 300))).astype(np.int64)
    count = rng.integers(1, 20)
    expected = np.zeros(count, int)
    for length in np.sort(lengths)[::-1]:
        expected[expected.argmin()] += length
    chain, first, loads = deal(lengths, count)
    assert sorted(loads) == sorted(expected)
    for i, load in enumerate(loads):
        steps = [s for k in np.flatnonzero(chain == i) for s in first[k] + np.arange(lengths[k])]
        assert sorted(steps) == list(range(load))
