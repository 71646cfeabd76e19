"""Markers on a model's values: which are learned, and which vary over steps or tracks."""

from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from kfjax._model.arrays import AnyArray, as_floats, has_rows, is_traced
from kfjax._model.printing import Readable


class Marker(Readable):
    """Wraps a value to say something about it. `resolve` takes the wrappers off."""

    value: Any
    __array_ufunc__ = None

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__}(...) marks a value, and takes no part in arithmetic. Mark the "
            "result instead, or name it in params and compute in a function, as in "
            "Q=lambda x, q: q * M, params={'q': Positive(1.0)}. Its numbers are in `.value`."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = __neg__ = _refuse

    def unwrap(self) -> Any:
        return resolve(self.value)


class Learnable(Marker):
    """A value that `fit` learns, held in the user's own units."""

    name: str | None = eqx.field(static=True)

    def _set(self, value: Any, name: str | None) -> AnyArray | None:
        """Store the starting value, and return it if it is concrete enough to check."""
        kind = type(self).__name__
        if any(isinstance(x, Marker) for x in jax.tree.leaves(value, is_leaf=_is_marker)):
            raise ValueError(
                f"{kind} takes plain numbers. To learn a value for each track or step, put it "
                f"inside: PerTrack({kind}(values))."
            )
        self.name = name
        self.value = owned(as_floats(value, f"The value of {kind}"))
        if is_traced(self.value):
            return None
        if not np.isfinite(self.value).all():
            raise ValueError(f"{kind} needs a finite starting value, but got {value}.")
        return np.asarray(self.value)


class Real(Learnable):
    """A learned value with no constraint: a number, an array, or all the arrays of a module.

    Args:
        value: Where the fit starts.
        name: Values with the same name are one parameter, and `fit` reports it under that name.
    """

    def __init__(self, value: ArrayLike | eqx.Module, *, name: str | None = None) -> None:
        if isinstance(value, eqx.Module) and not isinstance(value, Marker):
            self.value, self.name = freeze(value), name
        else:
            self._set(value, name)


class Positive(Learnable):
    """A learned number or array whose entries stay above zero. `name` is as for `Real`."""

    def __init__(self, value: ArrayLike, *, name: str | None = None) -> None:
        start = self._set(value, name)
        if start is not None and (start <= 0).any():
            raise ValueError(
                f"Positive needs a starting value above zero in every entry, but got {value}. For "
                "a diagonal covariance pass the diagonal alone; for a full one use Covariance."
            )


class Bounded(Learnable):
    """A learned number or array whose entries stay between `low` and `high`.

    Either bound may be infinite, or an array. `name` is as for `Real`.
    """

    low: Any = eqx.field(static=True)
    high: Any = eqx.field(static=True)

    def __init__(
        self, value: ArrayLike, low: ArrayLike, high: ArrayLike, *, name: str | None = None
    ) -> None:
        start = self._set(value, name)
        bounds = np.asarray(low, float), np.asarray(high, float)
        self.low, self.high = (_hashable(bound.tolist()) for bound in bounds)
        if np.broadcast_shapes(self.value.shape, *(b.shape for b in bounds)) != self.value.shape:
            raise ValueError(f"The bounds do not fit a value of shape {self.value.shape}.")
        if start is not None and not np.all((bounds[0] < start) & (start < bounds[1])):
            raise ValueError(f"Bounded needs low < value < high, but got {low}, {value}, {high}.")


class Covariance(Learnable):
    """A learned matrix that stays symmetric and positive definite. `name` is as for `Real`."""

    def __init__(self, value: ArrayLike, *, name: str | None = None) -> None:
        start = self._set(value, name)
        shape = self.value.shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(
                f"Covariance takes a square matrix, but got shape {shape}. To learn one variance, "
                "or a diagonal, use Positive."
            )
        if start is not None:
            try:
                np.linalg.cholesky(start)
            except np.linalg.LinAlgError:
                raise ValueError(
                    f"Covariance needs a positive definite starting matrix, but got {value}."
                ) from None


class PerStep(Marker):
    """A value whose leading axis runs over time steps, one entry for each measurement.

    In the dynamics, entry t carries the state from step t to t + 1, so the last moves nothing.
    Inside `PerTrack` it may be a list of arrays, as long as the tracks are.
    """

    lengths: bytes | None = eqx.field(static=True)

    def __init__(self, value: Any) -> None:
        self.lengths = None
        if isinstance(value, PerStep | PerTrack):
            raise ValueError("For a value per track and step, write PerTrack(PerStep(a)).")
        if isinstance(value, list | tuple) and all(has_rows(entry) for entry in value):
            lengths = np.array([len(entry) for entry in value], np.int64)
            if len(set(lengths)) > 1:
                self.lengths = lengths.tobytes()
                rows = [np.minimum(np.arange(lengths.max()), n - 1) for n in lengths]
                value = [as_floats(x, "PerStep")[at] for x, at in zip(value, rows, strict=True)]
        self.value = _with_leading_axis(value, "PerStep", "step")


class PerTrack(Marker):
    """A value whose leading axis runs over tracks. It may hold a `PerStep` or a learned value."""

    def __init__(self, value: Any) -> None:
        if isinstance(value, PerTrack):
            raise ValueError("PerTrack cannot hold another PerTrack.")
        if isinstance(value, list | tuple) and value and all(isinstance(v, PerStep) for v in value):
            value = PerStep([entry.value for entry in value])
        self.value = _with_leading_axis(value, "PerTrack", "track")


class Entries(Marker):
    """An array written as nested lists, in which some entries are marked."""

    def unwrap(self) -> Any:
        return as_floats(resolve(self.value), "A list with marked entries")

    def _arguments(self) -> dict[str, Any]:
        return {"": self.value}


class Static(Marker):
    """Carries what is not an array, such as a function, through JAX's transformations."""

    value: Any = eqx.field(static=True)

    def unwrap(self) -> Any:
        return self.value

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)

    def _arguments(self) -> dict[str, Any]:
        return {"": self.value}


def resolve(tree: Any) -> Any:
    """`tree` with each marker replaced by its value."""
    return jax.tree.map(lambda x: x.unwrap() if _is_marker(x) else x, tree, is_leaf=_is_marker)


def freeze(tree: Any) -> Any:
    """`tree` with nothing but arrays for leaves, which the caller can no longer change."""
    return jax.tree.map(lambda x: owned(x) if eqx.is_array(x) else Static(x), tree)


def as_arrays(tree: Any) -> Any:
    """`tree`, which may have been edited since it was built, with arrays for all its leaves."""
    if all(map(eqx.is_array, jax.tree.leaves(tree))):
        return tree
    return freeze(
        jax.tree.map(lambda x: np.asarray(x, float) if type(x) in (int, float) else x, tree)
    )


def as_value(value: Any, name: str) -> Any:
    """An argument that stands for an array, as an array or a marker around one."""
    if isinstance(value, Marker):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and any(map(_is_marker, jax.tree.leaves(value, _is_marker))):
        return Entries(jax.tree.map(lambda x: as_value(x, name), list(value), is_leaf=_is_marker))
    return owned(as_floats(value, name))


def owned(array: AnyArray) -> AnyArray:
    """An array that the caller can no longer change."""
    if isinstance(array, np.ndarray):
        array = array.copy()
        array.flags.writeable = False
    return array


def _with_leading_axis(value: Any, kind: str, unit: str) -> Any:
    if eqx.is_array(value) and value.dtype.kind in "biuf" and not np.ma.isMaskedArray(value):
        value = owned(value)  # whole numbers may be indices, so stay so
    else:
        value = as_value(value, f"The value of {kind}")
    if isinstance(value, Entries):
        raise ValueError(f"{kind} takes one array, such as {kind}(Positive(values)), not a list.")
    if any(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"{kind} needs a leading axis with an entry for each {unit}, but got a single number. "
            f"Repeat it, as in np.full(number_of_{unit}s, value)."
        )
    return value


def _is_marker(value: Any) -> bool:
    return isinstance(value, Marker)


def _hashable(nested: Any) -> Any:
    return tuple(map(_hashable, nested)) if isinstance(nested, list) else nested
