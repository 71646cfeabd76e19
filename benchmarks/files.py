"""Time and peak memory to read a table of ship-like tracks, and to write estimates for it.

    python -m benchmarks.files [ROWS ...]

Times are processor time, summed over threads. Each case runs in a process of its own. No filter
runs: the estimates are made up.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl

from kfjax import io

STEPS = 100


def make(folder, rows):
    """Tracks of 100 rows all over the globe, interleaved as in a log."""
    rng = np.random.default_rng(0)
    count = rows // STEPS
    step, track = np.divmod(np.arange(count * STEPS), count)
    milliseconds = 10_000 * step + rng.integers(0, 9000, len(step))

    def coordinate(limit):
        start = rng.uniform(-limit, limit, count)[track]
        return (start + 1e-3 * step + rng.normal(0, 1e-4, len(step))).round(6)

    frame = pl.DataFrame(
        {
            "id": pl.Series(200_000_000 + track).cast(pl.String),
            "time": np.datetime64("2024-01-31T12:00", "ms") + milliseconds.astype("m8[ms]"),
            "lat": coordinate(70),
            "lon": coordinate(179),
        }
    )
    frame.write_csv(folder / "in.csv")
    frame.write_parquet(folder / "in.parquet")


def made_up(tracks):
    """Estimates of the size that a constant-velocity model gives."""
    y = tracks.rows.y
    rng = np.random.default_rng(1)
    mean = np.hstack([y, np.zeros_like(y)]) + rng.normal(size=(len(y), 4))
    std = rng.uniform(1, 2, mean.shape)
    cov = std[:, :, None] ** 2 * np.eye(4)
    held = {"mean": mean, "std": std, "cov": cov, "outlier": np.zeros(len(y), bool)}
    names = "east", "north", "v_east", "v_north"
    return SimpleNamespace(rows=held.get, fields=tuple(held), lengths=tracks.lengths, names=names)


def peak():
    size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return size / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def measure(path, degrees):
    what = {"latitude": "lat", "longitude": "lon"} if degrees else {"columns": ["lat", "lon"]}
    table, reading = timed(io.read, path, id="id", time="time", **what)
    after_reading = peak()
    frame, framing = timed(table.frame, made_up(table.tracks), rates=True)
    _, writing = timed(table.write, frame, path.with_stem("out"))
    return (
        f"{path.stat().st_size / 1e6:.0f} MB | {reading:.1f} s | {framing:.1f} s | "
        f"{writing:.1f} s | {after_reading:.1f} GB | {peak():.1f} GB"
    )


def apart(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main():
    print("| Rows | Format | Input | `read` | `frame` | `write` | Peak in `read` | Peak in all |")
    print("|---|---|---|---|---|---|---|---|")
    for rows in [int(float(word)) for word in sys.argv[1:]] or [10**6, 10**7]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            apart(make, folder, rows)
            for label, file, degrees in (
                ("CSV", "in.csv", False),
                ("CSV, degrees", "in.csv", True),
                ("Parquet", "in.parquet", False),
            ):
                figures = apart(measure, folder / file, degrees)
                print(f"| {rows:,} | {label} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
