"""The time to a first answer: `python -m benchmarks.first_answer [--rounds N] [job ...]`.

Each job is a whole fresh process with nothing cached. The unit is a process that imports dynamax
and takes one small EKF gradient. A job imports only what it needs, and reads its data from a file.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

LABELS = {
    "nile": "The Nile: fit, summary, smooth",
    "co2": "Monthly CO2, `trend + seasonal(12)`: the same",
    "flights": "Drag, Q and R from 200 flights, as a differential equation: the same",
    "command": "`kfjax smooth` on 200 rows",
}


def write_data(folder):
    from statsmodels import datasets

    from benchmarks.workloads import ODE6

    rng = np.random.default_rng(0)
    np.save(folder / "nile.npy", datasets.nile.load_pandas().data["volume"])
    np.save(folder / "co2.npy", datasets.co2.load_pandas().data["co2"].resample("MS").mean())

    times, y = ODE6.data(200, 80)
    lengths = rng.integers(20, 81, 200)
    present = np.arange(80) < lengths[:, None]
    np.savez(folder / "flights.npz", y=y[present], times=times[present], lengths=lengths)

    t = rng.uniform(0.5, 1.5, 200).cumsum()
    path = 100 * np.column_stack([np.sin(t / 30), np.cos(t / 45)])
    np.save(folder / "path.npy", path)
    rows = np.column_stack([t, rng.normal(path)])
    np.savetxt(folder / "track.csv", rows, "%.3f", ",", header="t,x,y", comments="")


def require(condition, complaint):
    if not condition:
        raise SystemExit(complaint)


def unit(folder):
    import jax
    from dynamax.nonlinear_gaussian_ssm import extended_kalman_filter

    from benchmarks.workloads import EKF4

    def log_likelihood(params, y):
        return extended_kalman_filter(EKF4.dynamax(params), y, output_fields=[]).marginal_loglik

    jax.config.update("jax_enable_x64", True)
    y = np.tile([707.0, 0.785], (50, 1))
    gradient = jax.jit(jax.grad(log_likelihood))(EKF4.params, y)
    require(np.isfinite(gradient["drag"]), "dynamax's gradient is not finite")


def fit_and_smooth(model, y):
    import kfjax as kf

    fitted = kf.fit(model, y, progress=False)
    print(fitted.summary())
    smoothed = kf.smooth(fitted.model, y)
    require(fitted.converged, fitted.message)
    require(np.asarray(smoothed.ok).all(), "the smoother failed")
    require(np.isfinite(smoothed.rows("mean")).all(), "the smoothed means are not finite")
    return fitted


def nile(folder):
    import kfjax as kf

    kf.setup()
    model = kf.models.structural(kf.models.level(kf.Positive(1000.0)), R=kf.Positive(1000.0))
    found = fit_and_smooth(model, np.load(folder / "nile.npy")).params
    variances = found["dynamics.level.Q"], found["sensor.R"]
    require(np.allclose(variances, [1469.1, 15099], rtol=1e-2), f"the Nile's fit gives {found}")


def co2(folder):
    import kfjax as kf

    kf.setup()
    trend = kf.models.trend(kf.Positive(0.01), kf.Positive(1e-5))
    parts = trend + kf.models.seasonal(12, kf.Positive(1e-4))
    fit_and_smooth(kf.models.structural(parts, R=kf.Positive(0.1)), np.load(folder / "co2.npy"))


def flights(folder):
    import kfjax as kf
    from benchmarks.workloads import ODE6

    kf.setup()
    data = np.load(folder / "flights.npz")
    tracks = kf.Tracks.from_rows(data["y"], data["lengths"], times=data["times"])
    start = {"drag": kf.Positive(0.003), "Q": kf.Positive(2.0), "R": kf.Positive(0.05)}
    fitted = fit_and_smooth(ODE6.model(start), tracks)
    for name, key in {"drag": "dynamics.drag", "Q": "dynamics.Q", "R": "sensor.R"}.items():
        error = abs(fitted.params[key] - ODE6.params[name])
        require(error < 4 * fitted.stderr[key], f"the flights' fit gives {fitted.params}")


def seconds_for(arguments, cache):
    """The wall time of a fresh Python process that has `cache` as its folder for caches."""
    env = os.environ | {"XDG_CACHE_HOME": str(cache)}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    process = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    require(process.returncode == 0, f"{' '.join(arguments)} failed:\n{process.stderr}")
    return seconds


def time_function(name, folder, cache):
    program = f"from benchmarks.first_answer import Path, {name}; {name}(Path({str(folder)!r}))"
    return seconds_for(["-c", program], cache)


def time_command(folder, cache):
    output = folder / "smoothed.csv"
    output.unlink(missing_ok=True)
    arguments = [str(folder / "track.csv"), "--time", "t", "--columns", "x,y", "-o", str(output)]
    seconds = seconds_for(["-m", "kfjax", "smooth", *arguments], cache)
    table = np.genfromtxt(output, delimiter=",", names=True)
    errors = np.column_stack([table["x"], table["y"]]) - np.load(folder / "path.npy")
    require(errors.std() < 0.6, "kfjax smooth is little better than the readings")
    return seconds


def one_round(names, folder):
    """The seconds that the unit and each job took, by label."""
    times = {}
    for name in ["unit", *names]:
        label = LABELS.get(name, "The unit: dynamax, one small EKF gradient")
        with tempfile.TemporaryDirectory() as cache:
            if name == "command":
                times[label] = time_command(folder, cache)
                times["The same, the next time"] = time_command(folder, cache)
            else:
                times[label] = time_function(name, folder, cache)
    return times


def main():
    from benchmarks.timing import machine

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(LABELS)}")
    parser.add_argument("--rounds", type=int, default=3, help="each time is the least of so many")
    options = parser.parse_args()
    if unknown := set(options.names) - set(LABELS):
        parser.error(f"{min(unknown)} is none of {', '.join(LABELS)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    print(machine("dynamax"), end="\n\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        write_data(Path(folder))
        rounds = [one_round(options.names or LABELS, Path(folder)) for _ in range(options.rounds)]
    best = {label: min(times[label] for times in rounds) for label in rounds[0]}
    unit_seconds = next(iter(best.values()))
    print("| Job | Seconds | Units |\n|---|--:|--:|")
    for label, seconds in best.items():
        print(f"| {label} | {seconds:.1f} | {seconds / unit_seconds:.2f} |")


if __name__ == "__main__":
    main()
