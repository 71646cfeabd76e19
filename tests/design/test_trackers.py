import jax
import numpy as np
import pytest
from filterpy.gh import GHFilter, GHKFilter
from numpy.testing import assert_allclose
from scipy.linalg import expm

from kfjax.design import TrackerGains, gh_filter, growing_memory_filter, manoeuvre_variance
from tests.design.systems import central_difference

T = 40
Y = np.random.default_rng(0).normal(size=T).cumsum()
GAINS = {1: (0.5, 0.2), 2: (0.6, 0.4, 0.05)}
orders = pytest.mark.parametrize("order", [1, 2])


def poles(gains):
    n = gains.order + 1
    return np.linalg.eigvals(
        (np.eye(n) - np.outer(gains.vector(1), np.eye(n)[0])) @ expm(np.eye(n, k=1))
    )


def test_optimal_gains():
    gains = TrackerGains.optimal(0.3, 5, 2)
    assert_allclose([gains.g, gains.h], [0.635367, 0.295824], atol=5e-7)
    assert_allclose(gains.h, TrackerGains.benedict_bordner(gains.g).h)
    gains = TrackerGains.optimal(0.3, 5, 2, order=2)
    assert_allclose([gains.g, gains.h, gains.k], [0.862477, 0.791682, 0.181674], atol=5e-7)
    assert_allclose(gains.k**2 / (1 - gains.g), 2**4 * 0.3 / (4 * 5))
    assert_allclose(gains.vector(2), [gains.g, gains.h / 2, gains.k / 2])
    assert manoeuvre_variance(30, 2, sigmas=3) == 400


@pytest.mark.parametrize("index", [1e-6, 0.7, 50])
def test_tracking_index_obeys_kalatas_relations(index):
    two, three = (TrackerGains.from_tracking_index(index, order=order) for order in (1, 2))
    assert_allclose(two.h / np.sqrt(1 - two.g), index)
    assert_allclose(2 * three.k / np.sqrt(1 - three.g), index)
    for gains in (two, three):
        assert_allclose(gains.h, 2 * (1 - np.sqrt(1 - gains.g)) ** 2)


@orders
def test_critical_damping_puts_every_pole_at_theta(order):
    gains = TrackerGains.critically_damped(0.7, order=order)
    assert_allclose(np.poly(poles(gains)), np.poly([0.7] * (order + 1)))


@orders
def test_stability_agrees_with_the_poles(order):
    for values in np.random.default_rng(1).uniform(-0.2, 2.2, (100, order + 1)):
        gains = TrackerGains(*values)
        assert gains.stable == (np.abs(poles(gains)).max() < 1)


def test_variance_reduction():
    g, h = GAINS[1]
    gains, scale = TrackerGains(g, h), g * (4 - 2 * g - h)
    filtered = np.array([2 * g**2 + 2 * h - 3 * g * h, 2 * h**2 / 3**2]) / scale
    assert_allclose(np.diag(gains.variance_reduction(3)), filtered)
    predicted = gains.variance_reduction(3, predicted=True)[0, 0]
    assert_allclose(predicted, (2 * g**2 + 2 * h + g * h) / scale)


@orders
def test_lag_behind_a_steady_manoeuvre(order):
    gains = TrackerGains.critically_damped(0.3, order=order)
    y = (0.5 * np.arange(T)) ** (order + 1) / (2, 6)[order - 1]
    run = gh_filter(y, gains, dt=0.5)
    assert_allclose(y[-1] - run.mean[-1, 0], gains.lag(0.5))
    assert_allclose(run.innovation[-1], gains.lag(0.5, predicted=True))


@orders
def test_fixed_gains_match_filterpy(order):
    peer = (GHFilter, GHKFilter)[order - 1](*np.zeros(order + 1), 0.5, *GAINS[order])
    expected = [peer.update(y)[:2] for y in Y]
    run = gh_filter(Y, TrackerGains(*GAINS[order]), dt=0.5, initial=np.zeros(order + 1))
    assert_allclose(run.mean[:, :2], expected, atol=1e-12)


def test_a_gap_coasts_and_lengthens_the_period():
    gains, y = TrackerGains(*GAINS[1]), np.where(np.arange(T) % 3, np.nan, Y)
    run = gh_filter(y, gains, initial=[0, 1])
    x, v = run.mean[3]
    assert_allclose(run.mean[5], [x + 2 * v, v])
    e = y[6] - (x + 3 * v)
    assert_allclose(run.mean[6], [x + 3 * v + gains.g * e, v + gains.h * e / 3])


@orders
def test_growing_memory_has_the_textbook_gains_and_starts_a_track(order):
    run = growing_memory_filter(Y, order=order, dt=0.5)
    gains = TrackerGains.critically_damped(0.8, order=order)
    handed_over = gh_filter(Y, gains, dt=0.5)
    for n in range(order, T):
        growing = TrackerGains.growing_memory(n, order=order)
        for track, used in [(run, growing), (handed_over, max(growing, gains, key=lambda a: a.g))]:
            mean, predicted, innovation = (np.asarray(part)[n] for part in track)
            assert_allclose((mean - predicted) / innovation, used.vector(0.5))
    third = TrackerGains.growing_memory(3)
    assert_allclose([third.g, third.h], [14 / 20, 6 / 20])


@orders
def test_growing_memory_is_least_squares_with_gaps_and_uneven_times(order):
    rng = np.random.default_rng(2)
    t = 1.7e9 + rng.uniform(0.1, 3, T).cumsum()
    y = np.where(rng.random((T, 2)) < 0.3, np.nan, rng.normal(size=(T, 2)))
    y[0, 1] = np.nan
    means = np.asarray(growing_memory_filter(y, order=order, times=t).mean)
    assert np.isnan(means[0, 1]).all()
    for step, axis in np.ndindex(T, 2):
        seen = np.flatnonzero(~np.isnan(y[: step + 1, axis]))
        if seen.size:
            fit = np.poly1d(np.polyfit(t[seen] - t[step], y[seen, axis], min(order, seen.size - 1)))
            assert_allclose(
                means[step, axis], [fit.deriv(k)(0) for k in range(order + 1)], atol=1e-9
            )


def test_gradient_through_gaps():
    y = np.where(np.arange(T) % 4 == 0, np.nan, Y)

    def loss(change):
        run = gh_filter(y, TrackerGains(0.5 + change, 0.2), dt=1 + change)
        return jax.numpy.sum(run.mean[1:] ** 2)

    assert_allclose(
        jax.jit(jax.grad(loss))(0.01), central_difference(lambda d: loss(0.01 + d)), 1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gh_filter(Y, TrackerGains(1.5, 1.5)), "unstable"),
        (lambda: gh_filter(Y, (0.5, 0.2)), "TrackerGains"),
        (lambda: gh_filter(Y, TrackerGains(0.5, 0.2), initial=[1, 2, 3]), "initial has shape"),
        (lambda: growing_memory_filter([1, 2, 3], times=[0, 2, 1]), "step 2"),
        (lambda: growing_memory_filter([1, 2], times=[0, 1], dt=1), "not both"),
        (lambda: growing_memory_filter([1, np.inf]), "infinity"),
        (lambda: growing_memory_filter(Y, order=3), "order must be"),
        (lambda: TrackerGains.critically_damped(1), "theta"),
        (lambda: TrackerGains.optimal(0, 1, 1), "Q must be positive"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
