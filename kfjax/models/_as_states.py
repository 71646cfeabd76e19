"""Turning a model's parameters into states, which the filter then estimates."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from kfjax._model.choices import find
from kfjax._model.diffuse import Diffuse
from kfjax._model.dynamics import DrivenDynamics
from kfjax._model.functions import asked_for
from kfjax._model.inspection import at_start, marked_values
from kfjax._model.model import Model
from kfjax._model.places import placed
from kfjax._model.sensors import NoisySensor
from kfjax._model.values import Marker, resolve
from kfjax.models._layout import distinct
from kfjax.models._parameters import shape_of
from kfjax.models._with_parameters import (
    Drift,
    Independent,
    ParameterPrior,
    ReadsParameters,
    Slot,
    WithParameters,
    key_of,
    replaced,
)
from kfjax.transforms._appended import AppendedPrior
from kfjax.transforms._markers import argument, pinned
from kfjax.transforms._wrappers import angles_of

T = TypeVar("T")


def as_states(
    model: Model, variances: Mapping[str, Any], *, drift: Mapping[str, Any] | None = None
) -> Model:
    """The model with some parameters of its dynamics or sensor appended to the state.

    Each starts as a Gaussian about the value that it had. If that value was marked to be learned,
    `fit` now learns this mean.

    Args:
        model: The system, with stock parts or a user's own.
        variances: For each parameter its prior covariance, or `inf` if nothing is known. The keys
            are those of `fit`, such as "dynamics.drag", or enough of their end, such as "drag".
        drift: For those that are not constant, the covariance that they gain in a unit of time.
    """
    model = pinned(model)
    if not isinstance(variances, Mapping) or not variances:
        raise ValueError("Give each parameter's prior variance by name, as in {'drag': 1e-4}.")
    choices = _parameters(model)
    keys = [_full_key(key, choices) for key in variances]
    drifting = {_full_key(key, choices): value for key, value in (drift or {}).items()}
    if len(set(keys)) < len(keys) or not set(drifting) <= set(keys):
        raise ValueError("Name each parameter once in variances, and only those in drift.")

    slots, priors, drifts, names = {"dynamics": [], "sensor": []}, [], [], []
    for key, (given, variance) in zip(keys, variances.items(), strict=True):
        part, _, place = choices[key].place.partition(".")
        value = choices[key].value
        slots[part].append(Slot(place, shape_of(value), len(names)))
        size = math.prod(shape_of(value))
        flat = np.ndim(variance) == 0 and not isinstance(variance, Marker) and variance == math.inf
        cov = None if flat else argument(variance, f"{key}.variance", model)
        priors.append(ParameterPrior(value, cov, Diffuse(size) if flat else None))
        drifts.append(Drift(argument(drifting.get(key, 0.0), f"{key}.drift", model), size))
        label = given.removeprefix(f"{part}.").replace(".", "_")
        names += [f"{label}_{i}" for i in range(size)] if shape_of(value) else [label]

    size, own = len(names), model.dynamics.names
    names = distinct([*own, *names], "Rename the parameter, or the state.") if own else None
    angles = tuple(i - size if i < 0 else i for i in model.dynamics.angles)
    in_dynamics, in_sensor = tuple(slots["dynamics"]), tuple(slots["sensor"])
    dynamics, sensor = _unmarked(model.dynamics, in_dynamics), _unmarked(model.sensor, in_sensor)
    additive = all(choices[key].additive for key in keys if key.startswith("sensor."))
    return Model(
        WithParameters(
            base=dynamics, angles=angles, names=names, slots=in_dynamics, drifts=tuple(drifts)
        ),
        ReadsParameters(sensor, angles_of(sensor), in_sensor, size, additive),
        AppendedPrior(model.prior, Independent(tuple(priors))),
    )


class _Choice(NamedTuple):
    place: str
    value: Any
    additive: bool  # whether it is only added to the result
    refusal: str | None


def _parameters(model: Model) -> dict[str, _Choice]:
    choices, hidden = {}, _only_in_noise(model)
    for place, value in marked_values({"dynamics": model.dynamics, "sensor": model.sensor})[0]:
        leaves = placed(value)
        if not leaves or not jnp.issubdtype(leaves[0][1].dtype, jnp.floating):
            continue
        refusal = None
        if place.kind == "covariance" or place.name.endswith(("_Q", ".G")) or id(value) in hidden:
            refusal = "acts only on the noise, where a filter cannot see it. Learn it with fit"
        elif any(inner.per_step for inner, _ in leaves):
            refusal = "is PerStep. Give it one value, and let it drift"
        elif not eqx.is_array(at_start(value)):
            continue
        choices[key_of(place.name)] = _Choice(place.name, value, place.kind == "vector", refusal)
    return choices


def _only_in_noise(model: Model) -> set[int]:
    """The identities of the `params` that only the functions Q, G and R ask for."""
    hidden, visible = set(), set()
    for part in (*find(DrivenDynamics, model.dynamics), *find(NoisySensor, model.sensor)):
        mean = resolve(getattr(part, "f", getattr(part, "h", None)))
        wanted = asked_for(mean, "f", part.params) if callable(mean) else ()
        for name, value in part.params.items():
            (visible if name in wanted else hidden).add(id(value))
    return hidden - visible


def _full_key(key: str, choices: dict[str, _Choice]) -> str:
    matches = [name for name in choices if name == key or name.endswith(f".{key}")]
    if len(matches) != 1:
        usable = matches or [name for name, choice in choices.items() if choice.refusal is None]
        raise ValueError(
            f"{key!r} names {len(matches)} parameters of the model; expected one of "
            f"{', '.join(usable)}."
        )
    if refusal := choices[matches[0]].refusal:
        raise ValueError(f"{matches[0]} cannot be a state, because it {refusal}.")
    return matches[0]


def _unmarked(part: T, slots: tuple[Slot, ...]) -> T:
    """`part` with plain stand-ins for the parameters, whose markers move to the prior."""
    return replaced(part, {slot.place: at_start for slot in slots})
