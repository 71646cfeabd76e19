"""kfjax beside its fastest peers, in float64: `python -m benchmarks.run [--alone] [workload ...]`.

It uses a GPU if JAX finds one.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks.peers import (
    MOMENTS,
    dynamax_ekf,
    filtered,
    kalman_py_filter,
    plain_continuous_ekf,
    plain_ekf,
    statsmodels_filter,
)
from benchmarks.timing import batched, best_times, check_agreement, first_call, installed, machine
from benchmarks.workloads import (
    CONSTANT_VELOCITY,
    EKF4,
    EKF10,
    MLP4,
    ODE6,
    Linear,
    dense,
    network_weights,
    white_acceleration,
)
from kfjax import models


@dataclasses.dataclass(frozen=True)
class Workload:
    """One job, as kfjax and its peers do it.

    Attributes:
        steps: How many steps a run takes, over all its tracks.
        ours: kfjax's run.
        peers: For each row of the table, a function that gives some peers' runs by name. The row
            shows the fastest of them.
        check: Given a label and two answers, exits unless they agree.
    """

    steps: int
    ours: Callable
    peers: list[Callable[[], dict[str, Callable]]]
    check: Callable = check_agreement


def steps_in(y):
    return int(np.prod(y.shape[:-1]))


def moments(estimates):
    return estimates.mean, estimates.cov


def gradient_of(system):
    return jax.jit(jax.value_and_grad(lambda p, y: kf.log_likelihood(system.model(p), y).sum()))


def off_the_truth(params):
    """At the true parameters, the gradient is near zero."""
    return jax.tree.map(lambda x: np.asarray(1.5 * x), params)


def likelihood_peers(system, params, y, total):
    def dynamax():
        peer = dynamax_ekf(system, [])
        return batched("dynamax", lambda p, y: peer(p, y).marginal_loglik, params, y, total=total)

    def plain():
        return batched("plain JAX", lambda p, y: plain_ekf(system, p, y)[0], params, y, total=total)

    if system is EKF4:
        return [dynamax, plain]
    return [dynamax]


def likelihood(system):
    y = system.data()
    model = system.model()
    peers = likelihood_peers(system, system.params, y, total=False)
    return Workload(steps_in(y), lambda: kf.log_likelihood(model, y), peers)


def gradient(system, params):
    y = system.data()
    ours = gradient_of(system)
    peers = likelihood_peers(system, params, y, total=True)
    return Workload(steps_in(y), lambda: ours(params, y), peers)


def ode6_grad():
    times, y = ODE6.data(512, 100)
    gaps = jnp.asarray(np.diff(times, prepend=0))  # dynamax's entry t leads up to step t
    times, y = jnp.asarray(times), jnp.asarray(y)
    params = off_the_truth(ODE6.params)

    @jax.jit
    @jax.value_and_grad
    def ours(p, y, times):
        return kf.log_likelihood(ODE6.model(p), y, times=times).sum()

    def dynamax():
        from dynamax.nonlinear_gaussian_ssm import extended_kalman_filter

        def peer(p, track):
            y, gaps = track
            run = extended_kalman_filter(ODE6.dynamax(p, gaps), y, gaps[:, None], output_fields=[])
            return run.marginal_loglik

        return batched("dynamax", peer, params, (y, gaps), total=True)

    @jax.jit
    @jax.value_and_grad
    def reference(p, y, gaps):
        each = jax.vmap(functools.partial(plain_continuous_ekf, ODE6, p))
        return each(y, jnp.roll(gaps, -1, 1)).sum()

    def check(label, answer, theirs):
        """Drag damps a gust by 3% within a gap, which dynamax's Q leaves out."""
        check_agreement("ode6-grad against plain JAX", answer, reference(params, y, gaps))
        check_agreement(label, answer[0], theirs[0], tolerance=0.002)
        check_agreement(label, answer[1], theirs[1], tolerance=0.1)

    return Workload(steps_in(y), lambda: ours(params, y, times), [dynamax], check)


def ragged4_grad(count=2000, longest=2000):
    """The peer is kfjax itself, on as many steps in tracks of equal length."""
    lengths = np.random.default_rng(0).lognormal(np.log(55), 1.1, count)
    lengths = lengths.clip(1, longest - 1).astype(int)
    lengths[np.argsort(lengths)[: -lengths.sum() % count]] += 1  # so that the steps divide equally
    y = np.asarray(EKF4.data(count, longest))
    present = np.arange(longest) < lengths[:, None]
    tracks = jax.device_put(kf.Tracks.from_rows(y[present], lengths))
    equal = jnp.asarray(y[:, : lengths.sum() // count])
    params = off_the_truth(EKF4.params)
    ours = gradient_of(EKF4)

    def equal_tracks():
        return {"kfjax, equal tracks": lambda: ours(params, equal)}

    def check(label, answer, _):
        """The equal tracks hold other data, so compare with these tracks padded with NaN."""
        check_agreement(label, answer, ours(params, np.where(present[..., None], y, np.nan)))

    return Workload(lengths.sum(), lambda: ours(params, tracks), [equal_tracks], check)


def ekf4_filter():
    y = EKF4.data()
    model = EKF4.model()

    def dynamax():
        peer = dynamax_ekf(EKF4, MOMENTS)
        return batched("dynamax", lambda p, y: filtered(peer(p, y)), EKF4.params, y)

    def plain():
        return batched("plain JAX", lambda p, y: plain_ekf(EKF4, p, y)[1], EKF4.params, y)

    return Workload(steps_in(y), lambda: moments(kf.filter(model, y)), [dynamax, plain])


def ukf4_loglik():
    scaling = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}
    y = EKF4.data()
    model = EKF4.model()
    method = kf.UKF(**scaling)

    def dynamax():
        from dynamax.nonlinear_gaussian_ssm import UKFHyperParams, unscented_kalman_filter

        def peer(p, y):
            options = UKFHyperParams(**scaling)
            run = unscented_kalman_filter(EKF4.dynamax(p), y, options, output_fields=[])
            return run.marginal_loglik

        return batched("dynamax", peer, EKF4.params, y)

    return Workload(steps_in(y), lambda: kf.log_likelihood(model, y, method=method), [dynamax])


def gaps4_smooth():
    s = CONSTANT_VELOCITY
    y = np.array(s.data(4096, 200))
    y[np.random.default_rng(0).random(y.shape[:2]) < 0.1] = np.nan
    on_device = jnp.asarray(y)
    model = s.model()

    def peers():
        from dynamax.linear_gaussian_ssm import lgssm_smoother

        def dynamax(params, y):  # it knows no gaps, so a missing row is read through H = 0
            H = jnp.where(jnp.isnan(y)[:, :, None], 0, params.emissions.weights)
            params = params._replace(emissions=params.emissions._replace(weights=H))
            run = lgssm_smoother(params, jnp.nan_to_num(y))
            return run.smoothed_means, run.smoothed_covariances

        def simd():
            import simdkalman

            peer = simdkalman.KalmanFilter(s.F, s.Q, s.H, s.R)
            return moments(peer.smooth(y, s.mean, s.cov, observations=False).states)

        return batched("dynamax", dynamax, s.dynamax(), on_device) | installed({"simdkalman": simd})

    return Workload(steps_in(y), lambda: moments(kf.smooth(model, on_device)), [peers])


def stock4_smooth(Q=0.1, R=1.0):
    """kfjax starts from an exactly diffuse prior, and dynamax from a wide one."""
    motion = models.constant_velocity(2, Q=Q)
    sensor = models.position(motion, R=R)
    times = np.random.default_rng(0).uniform(0.5, 1.5, (2048, 200)).cumsum(1)
    truth = kf.Model(motion, sensor, kf.Gaussian(np.zeros(4), 10.0))
    y = jnp.asarray(np.asarray(kf.simulate(truth, 0, times=times).y))
    gaps = jnp.asarray(np.diff(times, prepend=0))  # dynamax's entry t leads up to step t
    times = jnp.asarray(times)
    model = models.start(motion, sensor)

    def dynamax():
        from dynamax.linear_gaussian_ssm import lgssm_smoother

        def peer(params, track):
            y, gaps = track
            F = jnp.eye(4) + gaps[:, None, None] * jnp.eye(4, k=2)
            noise = Q * jax.vmap(white_acceleration, (0, None))(gaps, 2)
            dynamics = params.dynamics._replace(weights=F, cov=noise)
            run = lgssm_smoother(params._replace(dynamics=dynamics), y)
            return run.smoothed_means, run.smoothed_covariances

        wide = dataclasses.replace(CONSTANT_VELOCITY, R=R * np.eye(2), cov=1e6 * np.eye(4))
        return batched("dynamax", peer, wide.dynamax(), (y, gaps))

    return Workload(steps_in(y), lambda: moments(kf.smooth(model, y, times=times)), [dynamax])


def wide100_loglik():
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.5, 2, 100)
    s = dataclasses.replace(dense(4, 100), R=np.diag(variances))
    y = np.array(s.data(None, 500))
    y[rng.random(y.shape) < 0.1] = np.nan
    model = dataclasses.replace(s, R=variances).model()

    def statsmodels():
        return {
            "statsmodels": statsmodels_filter(s, y).loglike,
            "statsmodels, univariate": statsmodels_filter(s, y, filter_univariate=True).loglike,
        }

    return Workload(steps_in(y), lambda: kf.log_likelihood(model, y), [statsmodels])


def weekly53_loglik(level_Q=0.02, slope_Q=1e-6, seasonal_Q=1e-5, R=0.1):
    from statsmodels.datasets import co2

    y = co2.load_pandas().data.to_numpy()
    model = models.structural(models.trend(level_Q, slope_Q) + models.seasonal(52, seasonal_Q), R)

    def statsmodels():
        from scipy.linalg import block_diag

        angles = 2 * np.pi * np.arange(1, 26) / 52
        waves = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        trend_Q = [[level_Q + slope_Q / 3, slope_Q / 2], [slope_Q / 2, slope_Q]]
        s = Linear(
            F=block_diag([[1, 1], [0, 1]], *waves, -1),
            Q=block_diag(trend_Q, seasonal_Q * np.eye(51)),
            H=np.resize([1.0, 0.0], (1, 53)),
            R=np.array([[R]]),
            mean=np.zeros(53),
            cov=np.eye(53),
        )
        peer = statsmodels_filter(s, y)
        peer.initialize_diffuse()
        return {"statsmodels": peer.loglike}

    return Workload(steps_in(y), lambda: kf.log_likelihood(model, y), [statsmodels])


def one_series(s, steps):
    y = s.data(None, steps)
    model = s.model()

    def peers():
        from dynamax.linear_gaussian_ssm import lgssm_filter

        dynamax = jax.jit(lambda params, y: filtered(lgssm_filter(params, y)))
        peer = statsmodels_filter(s, y)
        other = functools.cache(lambda: kalman_py_filter(s))

        def statsmodels():
            run = peer.filter()
            return run.filtered_state.T, run.filtered_state_cov.T

        def kalman():
            run = other().filter(y, backend="jax")
            return run.means, run.covs

        runs = {"dynamax": functools.partial(dynamax, s.dynamax(), y), "statsmodels": statsmodels}
        return runs | installed({"kalman-py": kalman})

    return Workload(steps, lambda: moments(kf.filter(model, y)), [peers])


def long4_kept(steps=100_000):
    """With the predicted moments and the NIS, which kalman-py and statsmodels always return."""
    s = CONSTANT_VELOCITY
    y = s.data(None, steps)
    model = s.model()

    def ours():
        run = kf.filter(model, y, keep=["predicted_mean", "predicted_cov", "nis"])
        return run.mean, run.cov, run.predicted_mean, run.predicted_cov, run.nis

    def peers():
        peer = statsmodels_filter(s, y)
        other = functools.cache(lambda: kalman_py_filter(s))

        def statsmodels():
            run = peer.filter()
            predicted = run.predicted_state.T[:-1], run.predicted_state_cov.T[:-1]
            nis = (run.standardized_forecasts_error**2).sum(0)
            return run.filtered_state.T, run.filtered_state_cov.T, *predicted, nis

        def kalman():
            run = other().filter(y, backend="jax")
            return run.means, run.covs, run.predicted_means, run.predicted_covs, run.nis

        return {"statsmodels": statsmodels} | installed({"kalman-py": kalman})

    return Workload(steps, ours, [peers])


def live_step():
    """At each step an update, a prediction, and reading the mean and covariance into NumPy."""
    s = CONSTANT_VELOCITY
    y = np.array(s.data(None, 2000))
    model = s.model()

    def ours():
        state = kf.init(model)
        for reading in y:
            state = kf.predict(model, kf.update(model, state, reading))
            latest = np.asarray(state.mean), np.asarray(state.cov)
        return latest

    def filterpy():
        from filterpy.kalman import KalmanFilter

        peer = KalmanFilter(4, 2)
        peer.F, peer.Q, peer.H, peer.R, peer.x, peer.P = s.F, s.Q, s.H, s.R, s.mean, s.cov
        for reading in y:
            peer.update(reading)
            peer.predict()
            latest = np.asarray(peer.x), np.asarray(peer.P)
        return latest

    return Workload(len(y), ours, [lambda: {"filterpy": filterpy}])


WORKLOADS = {
    "ode6-grad": ode6_grad,
    "stock4-smooth": stock4_smooth,
    "wide100-loglik": wide100_loglik,
    "weekly53-loglik": weekly53_loglik,
    "ragged4-grad": ragged4_grad,
    "mlp4-grad": functools.partial(gradient, MLP4, network_weights(1)),
    "ekf4-loglik": functools.partial(likelihood, EKF4),
    "ekf4-grad": functools.partial(gradient, EKF4, off_the_truth(EKF4.params)),
    "ekf4-filter": ekf4_filter,
    "gaps4-smooth": gaps4_smooth,
    "ekf10-loglik": functools.partial(likelihood, EKF10),
    "ekf10-grad": functools.partial(gradient, EKF10, off_the_truth(EKF10.params)),
    "long4-filter": functools.partial(one_series, CONSTANT_VELOCITY, 100_000),
    "long4-kept": long4_kept,
    "dense64-filter": functools.partial(one_series, dense(64, 16), 1000),
    "ukf4-loglik": ukf4_loglik,
    "live-step": live_step,
}


def compare(name):
    workload = WORKLOADS[name]()
    answer, first = first_call(workload.ours)
    for build in workload.peers:
        peers = build()
        for peer, run in peers.items():
            workload.check(f"{name} against {peer}", answer, run())
        times = best_times({"kfjax": workload.ours, **peers})
        per_step = {who: 1e9 * seconds / workload.steps for who, seconds in times.items()}
        fastest = min(peers, key=per_step.get)
        print(
            f"| {name} | {per_step['kfjax']:,.0f} | {per_step[fastest]:,.0f} ({fastest}) "
            f"| {per_step[fastest] / per_step['kfjax']:.2f} | {first:.1f} |",
            flush=True,
        )


def time_alone(name):
    workload = WORKLOADS[name]()
    answer, first = first_call(workload.ours)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(answer)):
        raise SystemExit(f"{name}: the answer is not finite")
    seconds = best_times({"kfjax": workload.ours})["kfjax"]
    print(f"| {name} | {1e9 * seconds / workload.steps:,.0f} | {first:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--alone", action="store_true", help="time only kfjax, with no peers")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"{min(unknown)} is none of {', '.join(WORKLOADS)}")
    kf.setup()
    jax.config.update("jax_enable_compilation_cache", False)
    if options.alone:
        measure = time_alone
        print(machine(), end="\n\n")
        print("| Workload | kfjax, ns a step | First call, s |\n|---|--:|--:|")
    else:
        measure = compare
        print(machine("dynamax", "statsmodels", "simdkalman", "kalman-py", "filterpy"), end="\n\n")
        print("| Workload | kfjax, ns a step | Fastest peer | Ratio | First call, s |")
        print("|---|--:|--:|--:|--:|")
    for name in options.names or WORKLOADS:
        measure(name)


if __name__ == "__main__":
    main()
