"""kfjax beside its fastest peers, in float64: `python -m benchmarks.run [workload ...]`.

It uses a GPU if JAX finds one.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks.timing import batched, best_times, check_agreement, first_call, machine
from benchmarks.workloads import CONSTANT_VELOCITY, EKF4, EKF10, dense

MOMENTS = ["filtered_means", "filtered_covariances"]


def dynamax_ekf(system, fields):
    from dynamax.nonlinear_gaussian_ssm import extended_kalman_filter

    return lambda p, y: extended_kalman_filter(system.dynamax(p), y, output_fields=fields)


def moments(estimates):
    return estimates.mean, estimates.cov


def filtered(posterior):
    return posterior.filtered_means, posterior.filtered_covariances


def likelihood(system):
    y, peer, model = system.data(), dynamax_ekf(system, []), system.model()
    peers = batched("dynamax", lambda p, y: peer(p, y).marginal_loglik, system.params, y)
    return y, lambda: kf.log_likelihood(model, y), peers


def gradient_of(system):
    return jax.jit(jax.value_and_grad(lambda p, y: kf.log_likelihood(system.model(p), y).sum()))


def gradient(system):
    y, peer, ours = system.data(), dynamax_ekf(system, []), gradient_of(system)
    params = jax.tree.map(lambda x: np.asarray(1.5 * x), system.params)  # at the truth it is near 0
    peers = batched("dynamax", lambda p, y: peer(p, y).marginal_loglik, params, y, total=True)
    return y, lambda: ours(params, y), peers


def ekf4_filter():
    y, peer, model = EKF4.data(), dynamax_ekf(EKF4, MOMENTS), EKF4.model()
    peers = batched("dynamax", lambda p, y: filtered(peer(p, y)), EKF4.params, y)
    return y, lambda: moments(kf.filter(model, y)), peers


def ukf4_loglik():
    from dynamax.nonlinear_gaussian_ssm import UKFHyperParams, unscented_kalman_filter

    spread = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}

    def peer(p, y):
        run = unscented_kalman_filter(
            EKF4.dynamax(p), y, UKFHyperParams(**spread), output_fields=[]
        )
        return run.marginal_loglik

    y, model, method = EKF4.data(), EKF4.model(), kf.UKF(**spread)
    peers = batched("dynamax", peer, EKF4.params, y)
    return y, lambda: kf.log_likelihood(model, y, method=method), peers


def gaps4_smooth():
    import simdkalman
    from dynamax.linear_gaussian_ssm import lgssm_smoother

    s = CONSTANT_VELOCITY
    y = np.array(s.data(4096, 200))
    y[np.random.default_rng(0).random(y.shape[:2]) < 0.1] = np.nan
    on_device, model = jnp.asarray(y), s.model()

    def dynamax(params, y):  # it knows no gaps, so a missing row is read through H = 0
        H = jnp.where(jnp.isnan(y)[:, :, None], 0, params.emissions.weights)
        params = params._replace(emissions=params.emissions._replace(weights=H))
        run = lgssm_smoother(params, jnp.nan_to_num(y))
        return run.smoothed_means, run.smoothed_covariances

    def simd():
        peer = simdkalman.KalmanFilter(s.F, s.Q, s.H, s.R)
        return moments(peer.smooth(y, s.mean, s.cov, observations=False).states)

    peers = batched("dynamax", dynamax, s.dynamax(), on_device) | {"simdkalman": simd}
    return y, lambda: moments(kf.smooth(model, on_device)), peers


def one_series(s, steps):
    import kalman_py
    from dynamax.linear_gaussian_ssm import lgssm_filter
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    y, model, params = s.data(None, steps), s.model(), s.dynamax()
    dynamax = jax.jit(lambda params, y: filtered(lgssm_filter(params, y)))
    # No tolerance: every library computes every gain, rather than freezing it when it settles.
    peer = KalmanFilter(*s.H.shape, tolerance=0, design=s.H, obs_cov=s.R, transition=s.F)
    peer["selection"], peer["state_cov"] = np.eye(len(s.F)), s.Q
    peer.bind(np.array(y))
    peer.initialize_known(s.mean, s.cov)

    def statsmodels():
        run = peer.filter()
        return run.filtered_state.T, run.filtered_state_cov.T

    # kalman-py starts with a prediction, so its prior lies one step back.
    back = np.linalg.inv(s.F)
    other = kalman_py.KalmanFilter(s.F, s.H, s.Q, s.R, back @ s.mean, back @ (s.cov - s.Q) @ back.T)

    def kalman():
        run = other.filter(y, backend="jax")
        return run.means, run.covs

    peers = {"dynamax": lambda: dynamax(params, y), "statsmodels": statsmodels, "kalman-py": kalman}
    return y, lambda: moments(kf.filter(model, y)), peers


def live_step():
    from filterpy.kalman import KalmanFilter

    s = CONSTANT_VELOCITY
    y, model = np.array(s.data(None, 2000)), s.model()

    def ours():
        state = kf.init(model)
        for reading in y:
            state = kf.predict(model, kf.update(model, state, reading))
        return state.mean, state.cov

    def filterpy():
        peer = KalmanFilter(4, 2)
        peer.F, peer.Q, peer.H, peer.R, peer.x, peer.P = s.F, s.Q, s.H, s.R, s.mean, s.cov
        for reading in y:
            peer.update(reading)
            peer.predict()
        return peer.x, peer.P

    return y, ours, {"filterpy": filterpy}


# Each gives the data, kfjax's run, and the peers' runs. The number is the ratio aimed at.
WORKLOADS = {
    "ekf4-loglik": (functools.partial(likelihood, EKF4), 35),
    "ekf4-filter": (ekf4_filter, 13),
    "ekf4-grad": (functools.partial(gradient, EKF4), 30),
    "gaps4-smooth": (gaps4_smooth, 8),
    "long4-filter": (functools.partial(one_series, CONSTANT_VELOCITY, 100_000), 3),
    "ekf10-loglik": (functools.partial(likelihood, EKF10), 6),
    "ekf10-grad": (functools.partial(gradient, EKF10), 5),
    "dense64-filter": (functools.partial(one_series, dense(64, 16), 1000), 1),
    "ukf4-loglik": (ukf4_loglik, 8),
    "live-step": (live_step, 1),
}


def compare(name):
    build, target = WORKLOADS[name]
    y, ours, peers = build()
    answer, first = first_call(ours)
    for peer, run in peers.items():
        check_agreement(f"{name} against {peer}", answer, run())
    times = best_times({"kfjax": ours, **peers})
    per_step = {who: 1e9 * t / np.prod(y.shape[:-1]) for who, t in times.items()}
    fastest = min(peers, key=per_step.get)
    print(
        f"| {name} | {per_step['kfjax']:,.0f} | {per_step[fastest]:,.0f} ({fastest}) "
        f"| {per_step[fastest] / per_step['kfjax']:.1f} | {target} | {first:.1f} |",
        flush=True,
    )


def main(names):
    kf.setup()
    jax.config.update("jax_enable_compilation_cache", False)
    print(machine("dynamax", "statsmodels", "simdkalman", "kalman-py", "filterpy"), end="\n\n")
    print("| Workload | kfjax, ns a step | Fastest peer | Ratio | Aim | First call, s |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in names or WORKLOADS:
        compare(name)


if __name__ == "__main__":
    main(sys.argv[1:])
