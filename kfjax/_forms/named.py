"""The forms by name, and what each needs of a model."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from kfjax._forms.covariance import Joseph, Standard
from kfjax._forms.factored import UD, SquareRoot
from kfjax._forms.form import Form
from kfjax._forms.information import Information, InformationOnStart
from kfjax._model.arrays import is_traced
from kfjax._model.checks import known_correlations
from kfjax._model.diffuse import Diffuse, is_diffuse
from kfjax._model.model import Model
from kfjax._model.places import placed
from kfjax._model.priors import Gaussian
from kfjax._model.sensors import NoisySensor

Sequential = bool | Literal["potter", "carlson"] | None

FORMS: dict[str, Callable[..., Form]] = {
    "standard": Standard,
    "joseph": Joseph,
    "sqrt": SquareRoot,
    "ud": UD,
    "information": Information,
}


def form_named(form: str | Form, sequential: Sequential = None) -> Form:
    if isinstance(form, Form):
        return form
    if not isinstance(form, str) or form not in FORMS:
        hint = f" Use form='sqrt', sequential={form!r}." if form in ("potter", "carlson") else ""
        raise ValueError(
            f"form must be one of {', '.join(map(repr, FORMS))}, but is {form!r}.{hint}"
        )
    if sequential not in (None, True, False, *("potter", "carlson") * (form == "sqrt")):
        raise ValueError(
            "sequential must be True, False or None, or with form='sqrt' also 'potter' or "
            f"'carlson', but is {sequential!r} with form={form!r}."
        )
    return FORMS[form](sequential=sequential)


def naming(form: Form) -> dict[str, Any]:
    """The arguments of `form_named` that lead to this form."""
    kind = Information if type(form) is InformationOnStart else type(form)
    name = next((name for name, known in FORMS.items() if known is kind), form)
    return {"form": name, "sequential": getattr(form, "sequential", None)}


def form_for(model: Model, form: Form) -> Form:
    """This form, made ready for `model`. Raises a `ValueError` if it visibly cannot hold it."""
    if isinstance(form, Information):
        if isinstance(model.sensor, NoisySensor):
            _require_inverse(model.sensor, "sensor", "R")
        if isinstance(model.prior, Gaussian | Diffuse):
            _require_inverse(model.prior, "prior", "cov")
        if is_diffuse(model.prior):
            return InformationOnStart(form.sequential)
    return form


def _require_inverse(part: Any, owner: str, name: str) -> None:
    for place, leaf in placed(part):
        if place.name != name or place.kind != "covariance" or is_traced(leaf):
            continue
        cov = np.asarray(leaf, float)
        rank = cov.ndim - place.leading
        if isinstance(part, Diffuse) and rank and cov.shape[-1] == part.n:
            cov = cov[..., part.others, :][..., part.others] if rank == 2 else cov[..., part.others]
        variances = np.diagonal(cov, axis1=-2, axis2=-1) if rank == 2 else cov
        singular = (variances <= 0).any()
        if rank == 2 and not singular:
            correlation = cov / np.sqrt(variances[..., :, None] * variances[..., None, :])
            correlation = known_correlations(correlation)
            singular = (np.linalg.matrix_rank(correlation, hermitian=True) < cov.shape[-1]).any()
        if singular:
            raise ValueError(
                f"{owner}.{name} is singular, which is infinite information, so the information "
                "form cannot represent it. Use form='sqrt', 'ud' or 'joseph'."
            )
