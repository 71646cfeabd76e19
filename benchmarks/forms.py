"""Accuracy and cost by form, as the table in docs/forms.md.

python -m benchmarks.forms [--cpu-time] [--gradients] [--only NAME ...]
"""

import argparse
import time
import warnings
from fractions import Fraction

import jax
import numpy as np

import kfjax as kf
from benchmarks.timing import machine
from benchmarks.workloads import EKF4

CHOICES = {
    "joseph": ("joseph", None),
    "standard": ("standard", None),
    "sqrt": ("sqrt", None),
    "potter": ("sqrt", "potter"),
    "sqrt-block": ("sqrt", False),
    "ud": ("ud", None),
    "information": ("information", None),
}


def single(*arrays):
    return [np.asarray(x, np.float32) for x in arrays]


def error(method, H, R, P):
    """The largest relative error of a variance after a float32 update, by exact fractions."""
    F, mean, y, H, R, P = single(np.eye(3), np.zeros(3), np.zeros((1, 2)), H, R, P)
    model = kf.Model(kf.LinearDynamics(F, F), kf.LinearSensor(H, R), kf.Gaussian(mean, P))
    with warnings.catch_warnings(action="ignore", category=kf.NumericalWarning):
        estimates = kf.filter(model, y, method=method)
    if not estimates.ok:
        return "fails"
    H, R, P = (np.frompyfunc(Fraction, 1, 1)(x.astype(float)) for x in (H, R, P))
    for h, r in zip(H, R, strict=True):
        P = P - np.outer(P @ h, P @ h) / (h @ P @ h + r)
    return f"{abs(np.diag(estimates.cov[0]) / np.diag(P).astype(float) - 1).max():.0e}"


def errors(method):
    """Under a wide prior; then for two precise sensors that differ by d, at two values of d."""
    wide = np.eye(2, 3), np.ones(2), 1e8 * (np.eye(3) + 1) / 2
    alike = [([[1, 1, 1], [1, 1, 1 + d]], [d * d] * 2, np.eye(3)) for d in (1e-2, 1e-4)]
    return [error(method, *case) for case in (wide, *alike)]


def least_times(runs, clock, rounds=5):
    """The least time of each, after compiling. They take turns, so that a slow spell hits all."""
    best = dict.fromkeys(runs, np.inf)
    for _ in range(1 + rounds):
        for name, run in runs.items():
            start = clock()
            jax.block_until_ready(run())
            best[name] = min(best[name], clock() - start)
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-time", action="store_true", help="on one core, for a busy machine")
    parser.add_argument("--gradients", action="store_true", help="time ekf4-grad too")
    parser.add_argument("--only", nargs="+", choices=CHOICES, default=list(CHOICES))
    args = parser.parse_args()
    kf.setup(cores=1 if args.cpu_time else None)
    clock = time.process_time if args.cpu_time else time.perf_counter
    chosen = {name: CHOICES[name] for name in ["joseph", *args.only]}
    methods = {name: kf.EKF(form, sequential=how) for name, (form, how) in chosen.items()}
    y = EKF4.data()

    def cost(transform):
        def run(method):
            compiled = jax.jit(
                transform(lambda p, y: kf.log_likelihood(EKF4.model(p), y, method=method).sum())
            )
            return lambda: compiled(EKF4.params, y)

        runs = {name: run(method) for name, method in methods.items()}
        expected = jax.tree.leaves(runs["joseph"]())
        for name in runs:
            for a, b in zip(jax.tree.leaves(runs[name]()), expected, strict=True):
                np.testing.assert_allclose(a, b, rtol=1e-6, err_msg=name)
        best, steps = least_times(runs, clock), y.shape[0] * y.shape[1]
        return {k: f"{1e9 * t / steps:.0f} ns ({t / best['joseph']:.1f}x)" for k, t in best.items()}

    costs = {"Likelihood": cost(lambda f: f)}
    if args.gradients:
        costs["Gradient"] = cost(jax.value_and_grad)
    header = ["`form`", "`sequential`", "Wide prior", "d = 1e-2", "d = 1e-4", *costs]
    print(f"{machine()}; {'CPU time on one core' if args.cpu_time else 'elapsed time'}\n")
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name, (form, how) in chosen.items():
        label = "" if how is None else f"`{how!r}`".replace("'", '"')
        row = [f'`"{form}"`', label, *errors(methods[name]), *(c[name] for c in costs.values())]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
