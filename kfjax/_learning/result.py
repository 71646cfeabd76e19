"""What a fit returns."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from kfjax._learning.messages import Ids, describe
from kfjax._learning.objective import Objective
from kfjax._learning.space import Params, substitute
from kfjax._learning.tables import Table, rows_for
from kfjax._learning.uncertainty import MOST_COORDINATES, Correlation, Uncertainty
from kfjax._learning.verdict import Ending, Status
from kfjax._methods.method import Method
from kfjax._model.inspection import marked_values
from kfjax._model.model import Model
from kfjax._model.values import Learnable


class Fit:
    """The result of `fit`. Its uncertainty is computed when first asked for, from the same data.

    Attributes:
        model: The model with the learned values, ready to run, and to fit further.
        method: The method, with any values that were learned in it.
        params: The learned values in the user's own units and shapes, by names like "dynamics.Q".
        log_likelihood: The total over all the tracks, without any penalty.
        converged: Whether the whole fit reached an optimum.
        track_converged: A flag for each track. They differ only if no parameter is shared.
        message: How the fit ended, and if it did not converge, why and what to do.
        history: The log-likelihood at the start, and after each step.
        observations: How many scalars were measured.
    """

    model: Model
    method: Method

    def __init__(
        self,
        system: tuple[Model, Method],
        objective: Objective,
        ending: Ending,
        history: list[float],
        observations: int,
        ids: Ids,
    ) -> None:
        self._objective, self._ending = objective, ending
        space, leaves = objective.space, jax.tree.leaves(system)
        values = space.params(ending.point.x)
        held = {
            name: values[name].astype(np.promote_types(leaves[at[0]].dtype, space.dtype))
            for name, at in space.slots
        }
        self.model, self.method = substitute(system, space.slots, held)
        self.params: Params = {name: value[()] for name, value in values.items()}
        self.log_likelihood = float(ending.point.log_likelihood.sum())
        arrived = ending.status == Status.CONVERGED
        self.converged = bool(arrived.all())
        self.track_converged = np.broadcast_to(arrived, objective.source.tracks).copy()
        self.message = describe(objective, ending, ids)
        self.history, self.observations = np.array(history), observations

    @property
    def modules(self) -> dict[str, Any]:
        """Each module that was marked `Real`, such as a network, as trained, by its name."""
        return {
            value.name or place.name: value.unwrap()
            for place, value in marked_values(self.model, Learnable)[0]
            if isinstance(value, Learnable) and isinstance(value.value, eqx.Module)
        }

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 log L, for k free numbers. Lower is better."""
        return 2 * len(self._ending.point.x) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian criterion, k log(observations) - 2 log L. Lower is better."""
        return len(self._ending.point.x) * math.log(self.observations) - 2 * self.log_likelihood

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._objective, self._ending)

    @functools.cached_property
    def stderr(self) -> Params:
        """Standard errors, like `params`.

        One is NaN if its value is at a boundary, is not identified, or is far from converged.
        """
        return self._uncertainty.stderr()

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The low and high ends of a confidence interval for each parameter, within its range."""
        return self._uncertainty.interval(level)

    def correlation(self, track: int | None = None) -> Correlation:
        """The correlations between the shared estimates, and also this track's own, if given."""
        return self._uncertainty.correlation(track)

    @property
    def boundary(self) -> Params:
        """The parameters that are at the edge of their range, each with a mask of such entries."""
        return _any(self._uncertainty.touched(self._uncertainty.boundary))

    @property
    def unidentified(self) -> Params:
        """The parameters that the data cannot pin down, each with a mask of such entries."""
        masks, edge = self._uncertainty.touched(self._uncertainty.unidentified), self.boundary
        return _any({name: mask & ~edge.get(name, np.False_) for name, mask in masks.items()})

    def summary(self, level: float = 0.95) -> Table:
        """A table of the estimates, their errors and intervals, to print or show in a notebook."""
        space = self._objective.space
        if space.shared + space.own > MOST_COORDINATES:
            return self._table({}, {})
        low, high = ({k: x[i] for k, x in self.interval(level).items()} for i in (0, 1))
        share = f"{100 * level:g}%"
        columns = {"std. error": self.stderr, f"{share} from": low, "to": high}
        return self._table(
            columns, {"at boundary": self.boundary, "not identified": self.unidentified}
        )

    def _table(self, columns: dict[str, Params], notes: dict[str, Params]) -> Table:
        columns = {"estimate": self.params, **columns}
        rows = [["parameter", *columns, ""]]
        for p in self._objective.space.parameters:
            flags = {word: masks[p.name] for word, masks in notes.items() if p.name in masks}
            rows += rows_for(p, [column[p.name] for column in columns.values()], flags)
        footer = (
            f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}   "
            f"{self.observations} observations"
        )
        return Table(self.message, rows, footer)

    def __repr__(self) -> str:
        return repr(self._table({}, {}))

    def _repr_html_(self) -> str:
        return self._table({}, {})._repr_html_()


def _any(masks: Params) -> Params:
    return {name: mask[()] for name, mask in masks.items() if mask.any()}
