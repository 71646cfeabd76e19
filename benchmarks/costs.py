"""The cost of some features, each beside a simpler run: `python -m benchmarks.costs [name]`."""

import functools
import itertools
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import kfjax as kf
from benchmarks.peers import dynamax_ekf, filtered
from benchmarks.run import gradient_of, moments
from benchmarks.timing import best_times, first_call, machine
from benchmarks.workloads import CONSTANT_VELOCITY, EKF4, Linear, dense


def ratio(label, measured, reference):
    runs = {"measured": measured, "reference": reference}
    for run in runs.values():
        first_call(run)
    times = best_times(runs)
    print(f"| {label} | {times['measured'] / times['reference']:.2f} |", flush=True)


def gaussian_sum(components=8):
    single, y = EKF4.model(), EKF4.data(1024)
    prior = kf.Mixture.grid(EKF4.mean, EKF4.variances, [components // 2, 2, 1, 1])
    mixed = kf.Model(single.dynamics, single.sensor, prior)
    ratio(
        f"Time of a Gaussian sum of {components}, over {components} EKF likelihoods",
        lambda: kf.log_likelihood(mixed, y),
        lambda: [kf.log_likelihood(single, y) for _ in range(components)],
    )


def shared_covariances():
    model, y = CONSTANT_VELOCITY.model(), np.array(CONSTANT_VELOCITY.data(4096, 200))
    uneven = y.copy()
    uneven[0, 0] = np.nan
    ratio(
        "Time of 4,096 likelihoods with the same gaps, over that with different gaps",
        lambda: kf.log_likelihood(model, y),
        lambda: kf.log_likelihood(model, uneven),
    )


def independent_axes():
    F, eye = np.array([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]]), np.eye(3)
    one = Linear(F, 0.1 + eye, eye[:1], np.eye(1), np.zeros(3), eye)
    scales = np.diag([1.0, 2.0, 3.0])  # so that the axes do not also share their covariances
    three = Linear(
        np.kron(eye, F), np.kron(scales, one.Q), np.kron(eye, one.H), scales, np.zeros(9), np.eye(9)
    )
    y = np.array(three.data(2048, 200))
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    axes, apart, together = [y[..., [i]].copy() for i in range(3)], one.model(), three.model()
    ratio(
        "Time of three independent axes in one model, over three separate filters",
        lambda: kf.log_likelihood(together, y),
        lambda: [kf.log_likelihood(apart, axis) for axis in axes],
    )


def ragged():
    model = CONSTANT_VELOCITY.model()
    for count, run in itertools.product((120, 2000), (kf.log_likelihood, kf.smooth)):
        lengths, rng = np.geomspace(1, 1138, count).round().astype(int), np.random.default_rng(0)
        rows, even = lengths.sum(), lengths.sum() // count
        y = np.where(rng.random((rows, 1)) < 0.1, np.nan, rng.normal(size=(rows, 2)))
        batch = y[: count * even].reshape(count, even, 2)
        ratio(
            f"Time of `{run.__name__}` on {count:,} tracks of 1 to 1,138 steps, over equal tracks",
            functools.partial(run, model, kf.Tracks.from_rows(y, lengths)),
            functools.partial(run, model, batch),
        )


def tiny():
    from dynamax.linear_gaussian_ssm import lgssm_filter

    system = dense(1, 1)
    y, model, params = system.data(None, 100), system.model(), system.dynamax()
    peer = jax.jit(lambda params, y: filtered(lgssm_filter(params, y)))
    ours, on_device = (lambda model, y: moments(kf.filter(model, y))), jax.device_put(model)
    compiled = jax.jit(ours)
    label = "Time to filter one state for 100 steps, over dynamax's"
    ratio(label, lambda: ours(model, y), lambda: peer(params, y))
    ratio("The same under `jit`", lambda: compiled(on_device, y), lambda: peer(params, y))


def gradient_memory():
    def temporaries(function, tracks, steps):
        y = jax.ShapeDtypeStruct((tracks, steps, 2), float)
        return function.lower(EKF4.params, y).compile().memory_analysis().temp_size_in_bytes

    each = jax.vmap(lambda p, y: dynamax_ekf(EKF4, [])(p, y).marginal_loglik, (None, 0))
    ours, peer = gradient_of(EKF4), jax.jit(jax.value_and_grad(lambda p, y: each(p, y).sum()))
    rows = {
        "for 2,048 tracks, over dynamax's": temporaries(ours, 2048, 200)
        / temporaries(peer, 2048, 200),
        "for 20,000 tracks, over the data": temporaries(ours, 20_000, 200) / (20_000 * 200 * 16),
        "for one track of a million steps, over the data": temporaries(ours, 1, 10**6) / 16e6,
    }
    for label, value in rows.items():
        print(f"| Temporary memory of the ekf4 gradient {label} | {value:.3f} |", flush=True)


def endless():
    """In a process of its own, so that the peak is its own."""
    subprocess.run([sys.executable, "-m", "benchmarks.costs", "_stream"], check=True)


def _stream(chunks=200, steps=500_000):
    rng, start = np.random.default_rng(0), time.perf_counter()
    source = (rng.normal(size=(steps, 2)) for _ in range(chunks))
    assert all(part.ok for part in kf.stream(CONSTANT_VELOCITY.model(), source))
    took = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    label = f"Peak memory in GB, streaming {chunks * steps:,} steps in {took:.0f} s"
    print(f"| {label} | {peak:.2f} |", flush=True)


ALL = [endless, gaussian_sum, shared_covariances, independent_axes, ragged, tiny, gradient_memory]

if __name__ == "__main__":
    kf.setup()
    if not sys.argv[1:]:
        print(machine("dynamax"), "\n\n| Comparison | Measured |\n|---|--:|", flush=True)
    for benchmark in [globals()[name] for name in sys.argv[1:]] or ALL:
        benchmark()
