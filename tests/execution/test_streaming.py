"""More data than memory: a chunk of a series, or a batch of tracks, at a time."""

import numpy as np
import polars as pl
import pytest

import kfjax as kf
from kfjax import io
from tests.oracle import assert_close, unit

RNG = np.random.default_rng(0)


def test_chunks_of_one_series_equal_the_one_shot_run():
    model = kf.Model(
        kf.Dynamics(lambda x, t: 0.9 * x + t / 7, 0.5), kf.LinearSensor(1, 1), kf.Gaussian(0, 1)
    )
    y = np.where(RNG.random(12) < 0.3, np.nan, RNG.normal(size=12))
    whole, parts = kf.filter(model, y), list(kf.stream(model, iter(y.reshape(3, 4))))
    for name in ("mean", "cov"):
        assert_close(np.concatenate([getattr(p, name) for p in parts]), getattr(whole, name), 1e-13)
    assert_close(sum(part.log_likelihood for part in parts), whole.log_likelihood, 1e-13)


def test_ragged_chunks_with_times_inputs_and_a_diffuse_start():
    model = kf.Model(
        kf.ContinuousDynamics(np.eye(2, k=1), 0.3, G=[0, 1], B=[0, 1]),
        kf.LinearSensor([1, 0], 1),
        kf.Diffuse(2),
    )
    (y, u), times = RNG.normal(size=(2, 2, 7)), RNG.random((2, 7)).cumsum(1)

    def chunk(*spans):
        values, t, inputs = ([x[i, span] for i, span in enumerate(spans)] for x in (y, times, u))
        return kf.Tracks(values, times=t, inputs=inputs)

    whole = kf.filter(model, chunk(np.s_[:], np.s_[:]))
    first, second = kf.stream(model, [chunk(np.s_[:1], np.s_[:4]), chunk(np.s_[1:], np.s_[4:])])
    assert_close((second[0].mean, second[1].cov), (whole.mean[0, 1:], whole.cov[1, 4:]))
    assert_close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    with pytest.raises(ValueError, match="backwards from one chunk"):
        list(kf.stream(model, [chunk(np.s_[:1], np.s_[:4])] * 2))


@pytest.fixture
def table():
    y = RNG.normal(size=(12, 10)).cumsum(1) + RNG.normal(size=(12, 10))
    return pl.DataFrame({"id": np.arange(120) // 10, "t": np.arange(120) % 10, "y": y.ravel()})


@pytest.mark.slow
def test_a_parquet_data_set_in_batches_equals_the_whole(table, tmp_path):
    table[:55].write_parquet(tmp_path / "a.parquet")  # the files part in the middle of a track
    table[55:].write_parquet(tmp_path / "b.parquet")
    options = {"columns": "y", "id": "id", "time": "t"}
    whole, batches = io.read(table, **options), io.batches(tmp_path, rows=60, **options)
    model = kf.Model(
        kf.LinearDynamics(1, kf.Positive(3.0)),
        kf.LinearSensor(1, kf.Positive(0.2)),
        kf.Gaussian(0, 4),
    )
    means = [kf.smooth(model, batch.tracks).rows("mean") for batch in batches]
    assert len(means) > 1
    assert_close(np.concatenate(means), kf.smooth(model, whole.tracks).rows("mean"))
    one, many = kf.fit(model, whole.tracks), kf.fit(model, batches)
    assert many.converged and many.observations == 120
    assert_close((many.params, many.stderr), (one.params, one.stderr), 1e-6)
    with pytest.raises(ValueError, match="runs out"):
        kf.fit(model, iter(batches))


def test_a_track_whose_rows_are_scattered_is_refused(table, tmp_path):
    table.sort("t").write_parquet(tmp_path / "a.parquet")
    with pytest.raises(io.TableError, match="Sort the data set by id"):
        list(io.batches(tmp_path, "y", id="id", rows=30))


@pytest.mark.parametrize("lengths", [(6000,), (6000, 6000, 6000), (6000, 4000, 2, 900)])
def test_a_stream_carries_its_state_between_large_chunks(lengths, native):
    y = [np.random.default_rng(n).normal(size=n) for n in lengths]
    halves = [kf.Tracks([np.split(track, 2)[i] for track in y]) for i in range(2)]
    first, last = kf.stream(unit(), halves)
    whole = kf.filter(unit(), kf.Tracks(y))
    assert_close(first.log_likelihood + last.log_likelihood, whole.log_likelihood)
    for i, n in enumerate(lengths):
        assert_close(last[i].mean, whole[i].mean[n // 2 :])
