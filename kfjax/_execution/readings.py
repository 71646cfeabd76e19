"""The measurements, times and inputs of a run, marked as to what differs between its tracks."""

from typing import Any

import jax
import numpy as np

from kfjax._execution.data import Data
from kfjax._execution.layout import Layout
from kfjax._inference.track import Readings
from kfjax._model.arrays import AnyArray, is_traced, namespace
from kfjax._model.values import PerStep, PerTrack, Static

# Compiling for a property of the data repays itself only with this many steps.
_WORTH_SPECIALISING = 4096
_ALL_SEEN = Static(True)
# Filling in a marker takes a small part of the time that building one does.
_OWN = jax.tree.structure(PerTrack(PerStep([[0]])))
_SHARED, _PER_TRACK = jax.tree.structure(PerStep([0])), jax.tree.structure(PerTrack([0]))


def readings_of(data: Data, layout: Layout, shares_covariances: bool) -> Readings:
    """Equal tracks share whatever they can, so that it is computed once for many of them."""
    rows, lengths = data.rows, data.lengths
    y, t, dt, u = rows.y, rows.t, rows.dt, rows.u
    # A step with m components counts as m^2, for the work of its masks.
    is_large = y.size * y.shape[-1] >= _WORTH_SPECIALISING
    seen = _ALL_SEEN if is_large and data.complete else None
    if layout.sizes.ragged:
        dt = None if dt is None else _with_last_intervals(dt, lengths)
        y, t, dt, u = (x if x is None else _OWN.unflatten([x]) for x in (y, t, dt, u))
        return Readings(y, seen, t, dt, u, _PER_TRACK.unflatten([layout.lengths]))
    if data.ragged:
        shape = len(lengths), int(lengths[0])
        y, t, dt, u = (x if x is None else x.reshape(shape + x.shape[1:]) for x in (y, t, dt, u))
    assert y is not None
    if is_large and shares_covariances and seen is None and not is_traced(y):
        missing = np.isnan(np.asarray(y))
        if (missing[-1] == missing[0]).all() and (missing == missing[0]).all():
            seen = PerStep(~missing[0])
    intervals = None if dt is None else _even_intervals(dt, is_large)
    return Readings(_OWN.unflatten([y]), seen, _marked(t, 2), intervals, _marked(u, 3), None)


def _with_last_intervals(dt: AnyArray, lengths: np.ndarray) -> AnyArray:
    """A track's last interval moves nothing, but a function that divides by dt must not see zero.

    So it repeats the one before, or is 1.
    """
    xp, last = namespace(dt), np.cumsum(lengths) - 1
    is_last, is_only = np.zeros((2, len(dt)), bool)
    is_last[last] = True
    is_only[last] = lengths == 1
    return xp.where(is_only, 1, xp.where(is_last, xp.roll(dt, 1), dt))


def _even_intervals(dt: AnyArray, is_large: bool) -> Any:
    """The same for equal tracks."""
    xp = namespace(dt)
    last = dt[..., -2:-1] if dt.shape[-1] > 1 else xp.ones_like(dt)
    dt = xp.concatenate([dt[..., :-1], last], axis=-1)
    if not is_large or is_traced(dt):
        return _marked(dt, 2)
    if dt.ndim == 2 and (dt == dt[0]).all():
        dt = dt[0]
    return np.asarray(dt.flat[0]) if (dt == dt.flat[0]).all() else _marked(dt, 2)


def _marked(array: AnyArray | None, rank_per_track: int) -> Any:
    if array is None:
        return None
    return (_OWN if array.ndim == rank_per_track else _SHARED).unflatten([array])
