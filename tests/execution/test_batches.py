"""Many tracks at once give what each gives alone, whichever way they are run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax._execution.layout import buckets_for, rounded_up
from tests.forms.variants import FORMS
from tests.oracle import (
    as_model,
    assert_close,
    assert_same_estimates,
    posterior,
    random_system,
    unit,
)


def swing(x, pull, dt):
    return jnp.array([x[0] + dt * x[1], x[1] - dt * pull * jnp.sin(x[0])])


def pendulum(pull=1.0, R=0.2):
    return kf.Model(
        kf.Dynamics(swing, [0.01, 0.1], params={"pull": pull}),
        kf.Sensor(lambda x: jnp.sqrt(x[0] + 50), R),
        kf.Gaussian([0.3, 0.0], 0.5),
    )


def readings(*shape):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < 0.2, np.nan, 7 + rng.normal(size=shape) / 3)


def temporaries(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


def test_a_short_track_is_not_advanced_through_padding(either_path):
    run = kf.filter(unit(), kf.Tracks([[2], [1, 2, 3]]))
    assert_close((run[0].mean, run[0].cov), (np.array([[1]]), np.array([[[0.5]]])))
    assert_same_estimates(run[1], kf.filter(unit(), [1, 2, 3]))
    assert_close(run.mean[0], np.ones((3, 1)))


def test_ragged_estimates_come_whole_out_of_a_vmap(either_path):
    tracks, noises = kf.Tracks([[1, 2, 3], [1, 0, 1, 0, 2], [4, 5]]), jnp.array([0.5, 2.0])
    both = jax.vmap(lambda Q: kf.filter(unit(Q=Q), tracks))(noises)
    each = [kf.filter(unit(Q=Q), tracks) for Q in noises]
    assert_close(both.mean, np.stack([run.mean for run in each]))
    assert_close(both.rows("cov"), np.concatenate([run.rows("cov") for run in each]))
    assert_same_estimates(both[1][2], each[1][2])
    assert both.lengths.tolist() == [[3, 5, 2]] * 2


def test_padding_a_traced_field_compiles_in_no_large_constant():
    tracks = kf.Tracks([np.ones(n) for n in range(1, 200)])
    program = jax.make_jaxpr(lambda run: run.mean)(kf.filter(unit(), tracks))
    assert max(map(np.size, program.consts), default=0) <= len(tracks)


@pytest.mark.slow
def test_ragged_tracks_in_several_buckets_equal_a_padded_batch(either_path):
    rng = np.random.default_rng(1)
    lengths = np.r_[rng.integers(1, 9, 200), 400, 370, 3]
    assert len(buckets_for(lengths)) > 1
    y, u = rng.normal(size=(2, 203, 400, 1))
    y[np.arange(400)[None] >= lengths[:, None]] = np.nan
    times, Q, R = rng.random((203, 400)).cumsum(1), rng.random(203), 1 + rng.random((203, 400))

    def cut(array):
        return [rows[:n] for rows, n in zip(array, lengths, strict=True)]

    def model(R):
        dynamics = kf.ContinuousDynamics(0, kf.PerTrack(Q), B=1)
        return kf.Model(dynamics, kf.LinearSensor(1, kf.PerTrack(kf.PerStep(R))), unit().prior)

    ragged = kf.smooth(model(cut(R)), kf.Tracks(cut(y), times=cut(times), inputs=cut(u)))
    padded = kf.smooth(model(R), y, times=times, inputs=u)
    assert_close(ragged.log_likelihood, padded.log_likelihood)
    for name in ("mean", "cov"):
        expected = cut(np.asarray(getattr(padded, name)))
        assert_close([getattr(track, name) for track in ragged], expected)
        assert_close(cut(np.asarray(getattr(ragged, name))), expected)
        assert_close(ragged.rows(name), np.concatenate(expected))


def test_padding_at_most_doubles_the_work_of_the_real_ships(data):
    ids = np.loadtxt(data / "ships" / "solent_ais.csv", delimiter=",", skiprows=1, usecols=1)
    lengths = np.unique(ids, return_counts=True)[1]
    shapes = [(rounded_up(tracks), steps) for tracks, steps in buckets_for(lengths)]
    assert np.prod(shapes, axis=1).sum() <= 2 * lengths.sum()


@pytest.mark.slow
def test_kernels_equal_the_whole_batch_in_plain_jax(executions, quick_compilation):
    y, times, pull = readings(101, 45, 1), np.arange(45) / 5, np.linspace(0.5, 2, 101)

    def run():
        def total(pull, R):
            return kf.log_likelihood(pendulum(kf.PerTrack(pull), R), y, times=times).sum()

        estimates = kf.smooth(pendulum(kf.PerTrack(pull)), y, times=times)
        return estimates.mean, estimates.cov, jax.value_and_grad(total, (0, 1))(pull, 0.2)

    tuned = run()
    assert executions.native and not executions.plain
    with kf.tuning(unroll=False, block=101):
        assert_close(tuned, run())


@pytest.mark.parametrize(
    "form", ["joseph", *(pytest.param(form, marks=pytest.mark.slow) for form in FORMS[::2])]
)
def test_blocks_that_share_their_covariances_equal_the_dense_joint_gaussian(form, native):
    system, first, u = random_system(0, n=2, steps=6)
    y = first + np.random.default_rng(0).normal(size=(203, *first.shape))
    run = kf.smooth(as_model(system), y, inputs=u, method=kf.KF(form))
    for i in (0, 101, 202):
        assert_same_estimates(run[i], posterior(system, y[i], u))


def test_shared_covariances_are_computed_once_for_a_block(native):
    y = np.zeros((64, 100, 1))
    kf.filter(unit(), y)
    y[3, 5] = np.nan
    kf.filter(unit(), y)
    same_gaps, own_gaps = (kernel.operations for kernel in native.native)
    assert same_gaps.own < own_gaps.own / 2


@pytest.mark.slow
def test_shared_covariances_equal_separate_ones(native):
    y = np.random.default_rng(0).normal(size=(130, 40, 1))
    y[:, 5:9] = np.nan

    def score(Q, y):
        run = kf.smooth(unit(Q=Q), y)
        return (run.mean**2).sum() + run.cov.sum() + run.log_likelihood.sum()

    both = jax.value_and_grad(score)
    shared = both(0.3, y)
    assert_close(shared, jax.jit(both)(0.3, y))  # under jit, the gaps cannot be compared


@pytest.mark.parametrize("run", [kf.log_likelihood, lambda *a: kf.filter(*a).mean])
def test_a_failed_track_changes_no_other(run, either_path):
    def model(R, start):
        return kf.Model(unit().dynamics, kf.Sensor(jnp.sqrt, R), kf.Gaussian(kf.PerTrack(start), 1))

    first = jax.jit(jax.value_and_grad(lambda R, x: run(model(R, x), np.ones((2, 3, 1)))[0].sum()))
    assert_close(first(1.0, jnp.array([2.0, -2.0])), first(1.0, jnp.array([2.0, 2.0])), 1e-14)


def test_a_failed_track_changes_no_other_that_shares_its_covariances(either_path):
    y = np.ones((130, 40, 1))
    gradient = jax.grad(lambda Q, y: kf.log_likelihood(unit(Q=Q), y)[1:].sum())
    expected = gradient(0.3, y)
    y[0, 3] = 1e308
    with pytest.warns(kf.NumericalWarning, match="track 0 failed"):
        assert_close(gradient(0.3, y), expected)


def test_a_failure_names_its_track(either_path):
    model = kf.Model(unit(Q=0).dynamics, kf.Sensor(jnp.sqrt, 1e-6), kf.Gaussian(4, 1))
    with pytest.warns(kf.NumericalWarning, match=r"track 1 \('b'\) failed at step 1"):
        run = kf.filter(model, kf.Tracks([[2, 2], [-9, 2, 2]], ids=["a", "b"]))
    assert (run.ok.tolist(), run.failed_step.tolist()) == ([True, False], [-1, 1])
    assert np.isnan(run.log_likelihood).tolist() == [False, True]


def test_the_gradient_of_a_long_track_is_exact(either_path):
    y = np.random.default_rng(0).normal(size=5003)
    gradient = jax.grad(lambda R: kf.log_likelihood(unit(R=R), y))(1.3)
    up, down = (kf.log_likelihood(unit(R=1.3 + h), y) for h in (1e-5, -1e-5))
    assert gradient == pytest.approx(float(up - down) / 2e-5, rel=1e-7)


def test_long_ragged_tracks_have_exact_gradients_of_their_estimates(native):
    rng = np.random.default_rng(0)
    tracks = kf.Tracks([rng.normal(size=n) for n in (4500, 3, 4097, 1024, 2049)])

    def score(R):
        run = kf.smooth(unit(F=0.9, R=R), tracks)
        return (run.mean**2).sum() + run.cov.sum() + run.log_likelihood.sum()

    slope = float(score(1.3 + 1e-5) - score(1.3 - 1e-5)) / 2e-5
    assert jax.grad(score)(1.3) == pytest.approx(slope, rel=1e-7)


def test_the_memory_of_a_gradient_does_not_grow_with_the_tracks(either_path):
    def gradient(y):
        return jax.grad(lambda R: kf.log_likelihood(unit(R=R), y).sum())(1.3)

    few, many = (jax.ShapeDtypeStruct((n, 10_000, 1), float) for n in (4096, 8192))
    data = 8 * 4096 * 10_000
    small, large = temporaries(gradient, few), temporaries(gradient, many)
    # Before JAX 0.12, XLA makes one copy of the input of a plain program.
    copies = bool(either_path.plain) and jax.__version_info__ < (0, 12)
    assert small < (copies + 0.2) * data
    assert large - small < (copies + 0.001) * data


def test_runs_work_inside_vmap(either_path):
    Qs, y = jnp.array([0.5, 2.0]), np.array([1.0, np.nan, 3])
    together = jax.vmap(lambda Q: kf.smooth(unit(Q=Q), y))(Qs)
    assert_same_estimates(together[1], kf.smooth(unit(Q=2.0), y))
