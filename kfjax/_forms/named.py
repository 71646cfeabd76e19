"""The forms by name."""

from collections.abc import Callable

from kfjax._forms.covariance import Joseph, Standard
from kfjax._forms.diffuse import DiffuseForm
from kfjax._forms.form import Form

FORMS: dict[str, Callable[..., Form]] = {"standard": Standard, "joseph": Joseph}


def form_named(form: str | Form, sequential: bool | None = None) -> Form:
    if isinstance(form, Form):
        return form
    if form not in FORMS:
        raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}, but is {form!r}.")
    return FORMS[form](sequential=sequential)


def allowing_diffuse(form: Form) -> Form:
    """This form, made able to hold infinite variances."""
    return form if isinstance(form, DiffuseForm) else DiffuseForm(form)
