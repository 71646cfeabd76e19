"""How the cost of filtering grows with tracks, steps and states, beside dynamax.

`python -m benchmarks.scaling measure FILE [--float32] [--no-setup]` adds one configuration to a CSV
file, and `python -m benchmarks.scaling plot FILE PICTURE` draws all that are in it.
"""

import argparse
import csv
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks.peers import MOMENTS, dynamax_ekf, filtered
from benchmarks.run import moments
from benchmarks.timing import batched, best_times, check_agreement, first_call
from benchmarks.workloads import CONSTANT_VELOCITY, EKF4, dense

SIZES = {
    "tracks": [1, 8, 64, 1000, 100_000],
    "steps": [100, 1000, 30_000, 1_000_000],
    "states": [1, 4, 8, 16, 24, 32, 48, 64, 128],
}
TITLES = {
    "tracks": "ekf4, 40 steps",
    "steps": "Constant velocity, one track",
    "states": "Dense, with a Q for each of 32 tracks",
}
_MOST_FOR_PEER = 4096  # tracks; its time for a step has stopped falling by then
_NO_SETUP = ", no setup()"
COLUMNS = ["configuration", "axis", "size", "kfjax_ns", "dynamax_ns", "first_call_s"]


def workload(axis, size):
    """The steps in all, kfjax's run, and dynamax's."""
    from dynamax.linear_gaussian_ssm import lgssm_filter

    rng = np.random.default_rng(0)
    if axis == "tracks":
        y = jnp.asarray(np.asarray(EKF4.data(1, 40)) + [2, 0.01] * rng.normal(size=(size, 40, 2)))
        peer, model = dynamax_ekf(EKF4, MOMENTS), EKF4.model()
        some = y[:_MOST_FOR_PEER]
        peers = batched("dynamax", lambda p, y: filtered(peer(p, y)), EKF4.params, some)
    elif axis == "steps":
        y, model = jnp.asarray(rng.normal(size=(1, size, 2))), CONSTANT_VELOCITY.model()
        peers = batched(
            "dynamax", lambda p, y: filtered(lgssm_filter(p, y)), CONSTANT_VELOCITY.dynamax(), y
        )
    else:
        system, steps = dense(size, -(-size // 4)), 200 if size < 50 else 40
        y = jnp.asarray(rng.normal(size=(32, steps, len(system.H))))
        Q, shared = rng.uniform(1, 2, (32, 1, 1)) * system.Q, system.model()
        model = kf.Model(kf.LinearDynamics(system.F, kf.PerTrack(Q)), shared.sensor, shared.prior)

        def peer(p, own):
            return filtered(
                lgssm_filter(p._replace(dynamics=p.dynamics._replace(cov=own[0])), own[1])
            )

        peers = batched("dynamax", peer, system.dynamax(), (jnp.asarray(Q), y))
    return y.shape[0] * y.shape[1], lambda: moments(kf.filter(model, y)), peers


def measure(options):
    # On JAX 0.10, dynamax's batched LAPACK calls deadlock unless XLA has threads to spare.
    if jax.__version_info__ < (0, 12):
        os.environ.setdefault("PJRT_NPROC", str(2 * os.cpu_count()))
    if options.no_setup:
        jax.config.update("jax_enable_x64", not options.float32)
    else:
        kf.setup(x64=not options.float32)
    jax.config.update("jax_enable_compilation_cache", False)
    label = f"JAX {jax.__version__}, float{32 if options.float32 else 64}"
    label += _NO_SETUP * options.no_setup
    is_new = not options.file.exists()
    with options.file.open("a", newline="", buffering=1) as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerows([COLUMNS] * is_new)
        for axis, size in ((name, n) for name in SIZES for n in SIZES[name]):
            steps, ours, peers = workload(axis, size)
            answer, first = first_call(ours)
            share = 1
            for run in peers.values():
                theirs = run()
                share = len(theirs[0]) / len(answer[0])
                same = [np.asarray(x)[: len(theirs[0])] for x in answer]
                check_agreement(f"{size} {axis}", same, theirs, 1e-2 if options.float32 else 1e-4)
            times = best_times({"kfjax": ours, **peers}, seconds=0.5, rounds=4)
            ns = [round(1e9 * t / steps) for t in (times.pop("kfjax"), min(times.values()) / share)]
            table.writerow([label, axis, size, *ns, round(first, 1)])


def plot(options):
    import matplotlib.pyplot as plt

    with options.file.open(newline="") as file:
        rows = list(csv.DictReader(file))
    labels = sorted({row["configuration"] for row in rows})
    colours = sorted({label.removesuffix(_NO_SETUP) for label in labels})
    figure, axes = plt.subplots(3, 3, figsize=(11, 8), sharex="col", layout="constrained")
    for column, axis in zip(axes.T, SIZES, strict=True):
        for label in labels:
            bare = label.removesuffix(_NO_SETUP)
            style = {"color": f"C{colours.index(bare)}", "linestyle": "-" if bare == label else ":"}
            chosen = [r for r in rows if (r["configuration"], r["axis"]) == (label, axis)]
            size, ours, theirs, first = (
                np.array([float(r[c]) for r in chosen]) for c in COLUMNS[2:]
            )
            for ax, values in zip(column, (ours, theirs / ours, first), strict=True):
                ax.semilogx(size, values, marker="o", label=label, markersize=3, **style)
        column[0].set(title=TITLES[axis], yscale="log")
        column[1].set_yscale("log")
        column[1].axhline(1, color="0.4", linewidth=0.8)
        column[2].set(xlabel=axis, ylim=0)
    for ax, name in zip(
        axes[:, 0], ("ns a step", "times dynamax's speed", "first call, s"), strict=True
    ):
        ax.set_ylabel(name)
    lines = axes[0, 0].get_legend_handles_labels()
    figure.legend(*lines, loc="outside lower center", ncols=4, fontsize="small")
    figure.savefig(options.picture, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["measure", "plot"])
    parser.add_argument("file", type=Path)
    parser.add_argument("picture", type=Path, nargs="?")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--no-setup", action="store_true")
    arguments = parser.parse_args()
    {"measure": measure, "plot": plot}[arguments.action](arguments)
