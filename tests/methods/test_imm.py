import dataclasses
import itertools

import jax
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter

import kfjax as kf
from kfjax._learning.bijections import bijection_for
from tests import enumeration, oracle
from tests.oracle import assert_close, assert_same_estimates, unit

CHAIN = np.array([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.0, 0.4, 0.6]])
INITIAL = np.array([0.5, 0.2, 0.3])
MOVES = "F", "B", "G", "Q", "c"


def switching_case(transitions=CHAIN, alike=False, **sizes):
    """Three modes that differ at every step, and the linear system of each."""
    s, y, u = oracle.random_system(0, **sizes)
    others = [oracle.random_system(0 if alike else seed, **sizes)[0] for seed in range(3)]
    systems = [s | {key: other[key] for key in MOVES} for other in others]
    modes = [oracle.as_model(system).dynamics for system in systems]
    dynamics = kf.Switching(modes, kf.PerStep(np.broadcast_to(transitions, (5, 3, 3))), INITIAL)
    return dataclasses.replace(oracle.as_model(s), dynamics=dynamics), systems, y, u


def two_noises(transitions, Q=(0.01, 4.0), initial=None, **dynamics):
    modes = [kf.LinearDynamics(1.0, q, **dynamics) for q in Q]
    return dataclasses.replace(unit(R=0.05), dynamics=kf.Switching(modes, transitions, initial))


def test_it_matches_filterpy():
    rng = np.random.default_rng(0)
    F, Q = rng.normal(size=(3, 3, 3)) / 2, oracle.random_covariance(rng, 3, 3)
    H, R, y = rng.normal(size=(2, 3)), oracle.random_covariance(rng, 2), rng.normal(size=(20, 2))
    mean, cov, filters = rng.normal(size=3), oracle.random_covariance(rng, 3), []
    for j in range(3):
        filters.append(f := KalmanFilter(3, 2))
        f.x, f.P, f.F, f.Q, f.H, f.R = mean.copy(), cov.copy(), F[j], Q[j], H, R
    # filterpy's first update moves the mode probabilities on, with no prediction of the state.
    dynamics = kf.Switching(list(map(kf.LinearDynamics, F, Q)), CHAIN, INITIAL @ CHAIN)
    model = kf.Model(dynamics, kf.LinearSensor(H, R), kf.Gaussian(mean, cov))
    run = kf.filter(model, y, keep=["mode_means", "mode_covs"])
    peer = IMMEstimator(filters, INITIAL, CHAIN)
    for t, value in enumerate(y):
        peer.update(value)
        assert_close(
            [run.mean[t], run.cov[t], run.mode_probabilities[t]], [peer.x, peer.P, peer.mu]
        )
        assert_close(run.mode_means[t], np.stack([f.x for f in filters]))
        assert_close(run.mode_covs[t], np.stack([f.P for f in filters]))
        peer.predict()


def smoothed(model, y, u):
    return kf.smooth(model, y, inputs=u, keep=["lag_cov", "filtered_mean", "filtered_cov"])


def test_modes_that_never_change_are_filtered_and_smoothed_exactly():
    model, systems, y, u = switching_case(np.eye(3))
    histories = list(zip(INITIAL, systems, strict=True))
    run, exact = smoothed(model, y, u), enumeration.posterior(histories, y, u)
    assert_same_estimates(run, exact)
    assert_close((run.mode_probabilities[0], run.lag_cov[:-1]), (exact.weights, exact.lag_cov))
    assert_close(run.filtered_cov, enumeration.filtered(histories, y, u).cov)


def test_modes_that_are_alike_give_the_kalman_smoother_and_the_bare_chain():
    model, systems, y, u = switching_case(alike=True)
    run = smoothed(model, y, u)
    assert_same_estimates(run, oracle.posterior(systems[0], y, u))
    chain = [INITIAL @ np.linalg.matrix_power(CHAIN, t) for t in range(len(y))]
    assert_close(run.mode_probabilities, np.stack(chain))


def test_one_switch_is_smoothed_exactly():
    later = np.tile(np.eye(3), (4, 1, 1))
    model, systems, y, u = switching_case(np.concatenate([CHAIN[None], later]))
    y[2:] = np.nan
    pairs = [(i, j) for i, j in itertools.product(range(3), repeat=2) if CHAIN[i, j]]
    exact = enumeration.posterior([(INITIAL[i] * CHAIN[i, j], systems[j]) for i, j in pairs], y, u)
    run = smoothed(model, y, u)
    assert_same_estimates(run, exact)
    for t in range(2):
        assert_close(run.mode_probabilities[t], np.bincount(np.array(pairs)[:, t], exact.weights))


@pytest.mark.parametrize("form", ["sqrt", "ud", "information"])
def test_any_form_gives_the_same(form):
    F, y = np.array([[1, 0.7], [0, 1]]), [0.3, np.nan, 2.5, 1.0]
    modes = [kf.LinearDynamics(F, 0.1), kf.LinearDynamics(F.T, [[2, 1], [1, 3]])]
    dynamics = kf.Switching(modes, [[0.9, 0.1], [0.3, 0.7]])
    model = kf.Model(dynamics, kf.LinearSensor([1, 0.2], 0.5), kf.Gaussian([0, 1], 2))
    assert_same_estimates(kf.filter(model, y, method=kf.IMM(kf.KF(form))), kf.filter(model, y))


def test_angles_are_mixed_and_smoothed_across_pi():
    def run(centre):
        modes = [kf.LinearDynamics(1, 0.01, offset=turn, angles=[0]) for turn in (-0.2, 0.3)]
        dynamics = kf.Switching(modes, [[0.9, 0.1], [0.3, 0.7]])
        model = kf.Model(dynamics, kf.LinearSensor(1, 0.1, angles=[0]), kf.Gaussian(centre, 0.1))
        y = centre + np.array([0, 0.2, np.nan, -0.1, 0.1, -0.2])
        return kf.smooth(model, np.angle(np.exp(1j * y)), keep="lag_cov")

    near_pi, plain = run(3.1), run(0.0)
    assert near_pi.mean.min() < -3 and near_pi.mean.max() > 3
    assert_close(near_pi.mean, np.angle(np.exp(1j * (plain.mean + 3.1))))
    for name in ("cov", "lag_cov", "mode_probabilities", "log_likelihood"):
        assert_close(getattr(near_pi, name), getattr(plain, name))


@pytest.mark.slow
def test_ragged_tracks_on_the_fast_path_are_as_if_run_apart(native):
    rng, model = np.random.default_rng(1), two_noises([[0.9, 0.1], [0.3, 0.7]])
    ys = [rng.normal(size=(n, 1)) for n in (1, 4, 4)]
    runs = kf.smooth(model, kf.Tracks(ys))
    for run, y in zip(runs, ys, strict=True):
        alone = kf.smooth(model, y)
        assert_same_estimates(run, alone)
        assert_close(run.mode_probabilities, alone.mode_probabilities)


def test_gradients_with_an_unreachable_mode_and_densities_that_underflow():
    def score(q):
        model = two_noises(np.eye(2), (q, 4.0), initial=[1, 0])
        return kf.log_likelihood(model, [np.nan, 1e3])

    S = 1 + 0.5 + 0.05
    assert_close(jax.jit(jax.grad(score))(0.5), (1e6 / S**2 - 1 / S) / 2)


def test_simulate_follows_the_chain_and_fit_learns_it():
    def model(transitions):
        modes = [kf.LinearDynamics(0.0, 1e-2, offset=level) for level in (0, 10, 20)]
        return dataclasses.replace(unit(R=0.01), dynamics=kf.Switching(modes, transitions, INITIAL))

    states, y, modes = kf.simulate(model(CHAIN), 0, 1500, modes=True)
    assert (np.round(states[1:, 0] / 10) == modes[1:]).all()
    counts = np.zeros((3, 3))
    np.add.at(counts, (modes[:-1], modes[1:]), 1)
    visits = counts.sum(1, keepdims=True)
    shares = counts / visits
    assert_close(shares, CHAIN, 0.05)

    start = kf.Probabilities([[0.4, 0.3, 0.3], [0.3, 0.4, 0.3], [0, 0.5, 0.5]])
    fitted = kf.fit(model(start), y)
    learned = fitted.params["dynamics.transitions"]
    # The levels give every mode away but the first, so the answer is the count to within one step.
    assert fitted.converged and (abs(learned - shares) < 1 / visits).all()
    low, high = fitted.interval(0.999)["dynamics.transitions"]
    assert learned[2, 0] == high[2, 0] == 0 and (low <= CHAIN).all() and (high >= CHAIN).all()
    assert_close(learned.sum(1), np.ones(3), 1e-14)
    assert_close(
        fitted.stderr["dynamics.transitions"], np.sqrt(shares * (1 - shares) / visits), 1e-3
    )


@pytest.mark.slow
def test_the_smoother_improves_on_the_filter():
    model = two_noises([[0.95, 0.05], [0.1, 0.9]], (0.001, 0.5))
    states, y, modes = kf.simulate(model, 1, 1500, modes=True)
    online, whole = kf.filter(model, y), kf.smooth(model, y)
    errors = [((run.mean - states) ** 2).mean() for run in (online, whole)]
    wrong = [(run.mode_probabilities.argmax(1) != modes).mean() for run in (online, whole)]
    assert errors[1] < 0.9 * errors[0] and wrong[1] < wrong[0]
    assert 0.8 < ((whole.mean - states) ** 2 / whole.cov[:, 0]).mean() < 1.2


def test_probabilities_map_to_free_coordinates_and_back():
    rng = np.random.default_rng(0)
    for value in (CHAIN, CHAIN[:, ::-1], INITIAL, rng.dirichlet(np.ones(4), (2, 3))):
        bijection = bijection_for(kf.Probabilities(value), value.shape)
        z, gradient = bijection.free(value), rng.normal(size=value.shape)
        assert z.size == (value > 0).sum() - value[..., 0].size
        assert_close(bijection.value(z), value)
        h = 1e-6 * rng.normal(size=z.shape)
        change = (gradient * (bijection.value(z + h) - bijection.value(z - h))).sum() / 2
        assert_close((bijection.pull(z, gradient) * h).sum(), change, 1e-13)


def test_a_mixture_prior_or_mixture_noise_goes_with_modes():
    model, y = two_noises([[0.9, 0.1], [0.3, 0.7]]), np.array([[np.nan], [1.5]])
    base = enumeration.unit(2) | {"R": np.full((2, 1, 1), 0.05)}
    modes = [(p, base | {"Q": q * base["Q"]}) for p, q in ((0.6, 0.01), (0.4, 4.0))]
    pair = kf.Mixture([0.3, 0.7], [-1, 2], 1)
    for part, key in (({"prior": pair}, "m0"), ({"sensor": kf.LinearSensor(1, pair)}, "d")):
        noise = {"R": np.ones((2, 1, 1))} if key == "d" else {}
        histories = [
            (p * w, s | noise | {key: s[key] + mean})
            for (p, s), (w, mean) in itertools.product(modes, [(0.3, -1), (0.7, 2)])
        ]
        run = kf.filter(dataclasses.replace(model, **part), y)
        exact = enumeration.filtered(histories, y, np.zeros((2, 1)))
        assert_same_estimates(run, exact)
        assert_close(run.mode_probabilities[1], exact.weights[1].reshape(2, 2).sum(1))


def test_a_gate_keeps_its_count_through_mixing_and_so_recovers_a_lost_track():
    model = two_noises([[0.9, 0.1], [0.3, 0.7]], (0.01, 0.1))
    run = kf.filter(model, [0, 0, 90, 90, 90, 90], method=kf.IMM(kf.Gated(patience=2)))
    assert run.outlier.tolist() == [False, False, True, True, False, False]
    assert abs(run.mean[3, 0]) < 0.1 and abs(run.mean[5, 0] - 90) < 0.1


EVEN = np.full((2, 2), 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kf.filter(two_noises(EVEN), [1], method=kf.EKF()), "follows a single mode"),
        (
            lambda: kf.filter(dataclasses.replace(two_noises(EVEN), prior=kf.Diffuse(1)), [1]),
            "Diff",
        ),
        (lambda: two_noises([[0.9, 0.3], [0.1, 0.7]]), "transitions must sum to 1 along each row"),
        (lambda: two_noises([[1.5, -0.5], [0, 1]]), "cannot be negative"),
        (lambda: two_noises(CHAIN), "there are 2 modes"),
        (lambda: two_noises(EVEN, initial=[1, 1]), "initial must sum to 1"),
        (lambda: two_noises([[kf.Bounded(0.9, 0, 1), 0.1], [0, 1]]), "mark it as a whole"),
        (lambda: two_noises(kf.Covariance(np.eye(2))), "mark it with Probabilities"),
        (lambda: kf.Probabilities(np.eye(2)), "nothing to learn"),
        (lambda: kf.Switching([unit(), unit()], EVEN), "list of dynamics"),
        (lambda: kf.Switching([unit().dynamics, unit(angles=[0]).dynamics], EVEN), "same states"),
        (lambda: kf.simulate(unit(), 0, 3, modes=True), "needs Switching"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
