"""No index reaches outside an array. The expected results are worked out in Python's integers."""

import numpy as np
import pytest
from jax import lax

from tests.compiler.running import IN_LANES, ONE_AT_A_TIME, natively

CLIP, DROP = lax.GatherScatterMode.CLIP, lax.GatherScatterMode.FILL_OR_DROP
PROMISE = lax.GatherScatterMode.PROMISE_IN_BOUNDS  # which these indices break
WIDTH = 3


def windows(x, i):
    """Each way to read or write a window of x at i."""
    index, update = i.reshape(1), np.full(WIDTH, -1.0)
    gather = lax.GatherDimensionNumbers((0,), (), (0,))
    scatter = lax.ScatterDimensionNumbers((0,), (), (0,))
    reads = [lax.dynamic_slice(x, [i], [WIDTH], allow_negative_indices=False)]
    reads += [lax.gather(x, index, gather, [WIDTH], mode=m) for m in (CLIP, PROMISE, DROP)]
    writes = [lax.dynamic_update_slice(x, update, [i], allow_negative_indices=False)]
    writes += [lax.scatter(x, index, update, scatter, mode=m) for m in (CLIP, PROMISE, DROP)]
    return reads, writes


@pytest.mark.parametrize("variant", [IN_LANES, ONE_AT_A_TIME], ids=["in lanes", "one at a time"])
@pytest.mark.parametrize("size", [5, 301])
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_wild_indices_are_clamped_or_dropped(dtype, size, variant):
    limits = np.iinfo(dtype)
    near = [-size, -1, 0, 1, size - WIDTH, size - WIDTH + 1, size, 2**32, 2**32 + 1, 2**61, 2**63]
    starts = [i for i in near if limits.min <= i <= limits.max]
    starts += [limits.min, limits.min + 1, limits.max - 1, limits.max]
    x = np.random.default_rng(0).random((len(starts), size))
    reads, writes = natively(windows, x, np.array(starts, dtype), variant=variant)
    for track, start in enumerate(starts):
        nearest = min(max(start, 0), size - WIDTH)
        window = x[track, nearest : nearest + WIDTH]
        updated = np.where(np.isin(x[track], window), -1, x[track])
        filled = window if start == nearest else np.full(WIDTH, np.nan)
        dropped = updated if start == nearest else x[track]
        np.testing.assert_array_equal([y[track] for y in reads], [window] * 3 + [filled])
        np.testing.assert_array_equal([y[track] for y in writes], [updated] * 2 + [dropped] * 2)


@pytest.mark.parametrize("variant", [IN_LANES, ONE_AT_A_TIME], ids=["in lanes", "one at a time"])
def test_many_indices_made_from_any_real_number_stay_in_bounds(variant):
    def function(x, reals):
        at, options = x.at[reals.astype(np.int32)], {"wrap_negative_indices": False}
        return at.get(mode="clip", **options), at.add(1, mode="drop", **options)

    random = np.random.default_rng(0)
    reals = random.choice([np.nan, np.inf, -np.inf, 1e300, -1e18, 0, 7.5, 298, 299, 300], (9, 333))
    x = random.integers(0, 1000, (9, 299)).astype(float)
    read, added = natively(function, x, reals, variant=variant)
    whole = np.clip(np.nan_to_num(reals), -1, 299).astype(int)
    np.testing.assert_array_equal(read, np.take_along_axis(x, np.clip(whole, 0, 298), 1))
    np.testing.assert_array_equal(added, x + (whole[..., None] == np.arange(299)).sum(1))
