"""The time to a converged fit, compilation included, beside dynamax and statsmodels.

    python -m benchmarks.fits [ekf4] [levels] [--scale 0.01]

Each contender runs in a fresh process with no compilation cache, on the same data.
"""

import argparse
import concurrent.futures
import multiprocessing
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import kfjax as kf
from benchmarks.timing import batched, best_times, machine
from benchmarks.workloads import EKF4

START = {"drag": 0.5, "Q": 3.0, "R": 3.0}  # as multiples of the truth
KEYS = {"drag": "dynamics.drag", "Q": "dynamics.Q", "R": "sensor.R"}
LEVEL_STEPS = 100


def ekf4_start():
    return {name: factor * EKF4.params[name] for name, factor in START.items()}


def ekf4_data(tracks):
    return np.asarray(EKF4.data(tracks))


def ekf4_kfjax(y, same_optimiser):
    model = EKF4.model({name: kf.Positive(value) for name, value in ekf4_start().items()})
    start = time.perf_counter()
    fitted = kf.fit(model, y, optimizer=optax.lbfgs() if same_optimiser else None, progress=False)
    seconds = time.perf_counter() - start
    values, errors = (
        {n: x[key] for n, key in KEYS.items()} for x in (fitted.params, fitted.stderr)
    )
    return seconds, values, errors, len(fitted.history) - 1


def ekf4_dynamax(y, optimum, errors):
    """optax's L-BFGS on the same coordinates, until it agrees with the optimum.

    It is told where that is, so it pays nothing for judging convergence. Nor is it charged
    for finding out whether it is faster on one device or on all.
    """
    from dynamax.nonlinear_gaussian_ssm import extended_kalman_filter

    def log_likelihood(logs, y):
        params = EKF4.dynamax(jax.tree.map(jnp.exp, logs))
        return extended_kalman_filter(params, y, output_fields=[]).marginal_loglik

    logs, y = jax.tree.map(jnp.log, ekf4_start()), jnp.asarray(y)
    times = best_times(batched("dynamax", log_likelihood, logs, y, total=True), 0, rounds=2)
    each = jax.vmap(log_likelihood, (None, 0))
    if min(times, key=times.get).endswith("sharded"):
        split, whole = jax.P("tracks"), jax.P()
        mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("tracks",))
        each = jax.shard_map(
            each, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    optimiser = optax.lbfgs()

    @jax.jit
    def step(logs, state, y):
        def loss(logs):
            return -each(logs, y).sum() / y.size

        value, gradient = optax.value_and_grad_from_state(loss)(logs, state=state)
        updates, state = optimiser.update(
            gradient, state, logs, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(logs, updates), state

    # Weak types would make the second step compile again.
    logs, state = jax.tree.map(np.asarray, (logs, optimiser.init(logs)))
    start = time.perf_counter()
    for steps in range(1, 300):
        logs, state = jax.device_get(step(logs, state, y))
        if agree(jax.tree.map(np.exp, logs), optimum, errors):
            return time.perf_counter() - start, steps
    raise RuntimeError(f"dynamax ends at {jax.tree.map(np.exp, logs)}, and kfjax at {optimum}")


def agree(values, optimum, errors):
    """A value at its boundary, as with very few tracks, has no error to be compared with."""
    limits = {name: 0.1 * np.nan_to_num(errors[name], nan=np.inf) for name in KEYS}
    return all(np.all(abs(values[name] - optimum[name]) < limits[name]) for name in KEYS)


def ekf4(scale):
    tracks = max(2, round(EKF4.tracks * scale / 2) * 2)
    y = fresh(ekf4_data, tracks)
    default, optimum, errors, default_steps = fresh(ekf4_kfjax, y, False)
    ours, values, _, steps = fresh(ekf4_kfjax, y, True)
    if not agree(values, optimum, errors):
        raise SystemExit(f"ekf4: one optimiser ends at {values}, and the other at {optimum}")
    theirs, their_steps = fresh(ekf4_dynamax, y, optimum, errors)
    print(f"ekf4, {tracks} tracks: drag, Q and R agree within 0.1 standard errors")
    report("dynamax, optax.lbfgs", theirs, theirs, f"{their_steps} steps")
    report("kfjax, optax.lbfgs", ours, theirs, f"{steps} steps")
    report("kfjax, default optimiser", default, theirs, f"{default_steps} steps")


def levels_kfjax(y):
    start = time.perf_counter()
    Q, R = (kf.PerTrack(kf.Positive(np.ones(len(y)))) for _ in range(2))
    model = kf.Model(kf.LinearDynamics(1.0, Q), kf.LinearSensor(1.0, R), kf.Gaussian(0.0, 1e6))
    fitted = kf.fit(model, y[..., None], progress=False)
    seconds = time.perf_counter() - start
    return seconds, np.asarray(kf.log_likelihood(fitted.model, y[..., None])), fitted.converged


def levels_statsmodels(y):
    """With its own starting values, and with no smoothing or standard errors afterwards."""
    from statsmodels.tsa.api import UnobservedComponents

    def model(series):
        return UnobservedComponents(series, "llevel", loglikelihood_burn=0)

    warnings.simplefilter("ignore")
    start = time.perf_counter()
    found = [model(series).fit(disp=False, return_params=True) for series in y]
    seconds = time.perf_counter() - start
    return seconds, np.array([model(s).loglike(p) for s, p in zip(y, found, strict=True)])


def levels(scale):
    rng, count = np.random.default_rng(0), max(2, round(10_000 * scale))
    drift, noise = rng.uniform(0.3, 3, (2, count, 1)) * rng.normal(size=(2, count, LEVEL_STEPS))
    y = drift.cumsum(1) + noise
    ours, reached, converged = fresh(levels_kfjax, y)
    theirs, their_reached = fresh(levels_statsmodels, y)
    higher, lower = (np.sum(sign * (reached - their_reached) > 1e-3) for sign in (1, -1))
    if not converged or higher + lower > 0.01 * count:
        raise SystemExit(f"levels: converged is {converged}; {higher + lower} optima differ")
    print(
        f"local levels, {count} series of {LEVEL_STEPS} steps: log-likelihoods agree within 0.001, "
        f"but for {higher} where kfjax's is higher and {lower} where it is lower"
    )
    report("statsmodels, in a loop", theirs, theirs, "")
    report("kfjax", ours, theirs, "")


def report(name, seconds, peer, note):
    print(f"  {name:26}{seconds:8.1f} s{peer / seconds:7.1f}x   {note}".rstrip(), flush=True)


def configure():
    kf.setup()
    jax.config.update("jax_enable_compilation_cache", False)


def fresh(function, *args):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, configure) as pool:
        return pool.submit(function, *args).result()


def main():
    comparisons = {"ekf4": ekf4, "levels": levels}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(comparisons)}")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the tracks to use")
    options = parser.parse_args()
    if unknown := set(options.names) - set(comparisons):
        parser.error(f"{min(unknown)} is none of {', '.join(comparisons)}")
    print(machine("dynamax", "statsmodels"), flush=True)
    for name in options.names or comparisons:
        comparisons[name](options.scale)


if __name__ == "__main__":
    main()
