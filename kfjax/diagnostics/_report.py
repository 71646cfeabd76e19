"""The report, for a terminal and for a notebook."""

import dataclasses
import html
import textwrap

import numpy as np

from kfjax._learning.tables import Table
from kfjax.diagnostics._consistency import Consistency
from kfjax.diagnostics._divergence import Divergence
from kfjax.diagnostics._serial import Bias, Whiteness


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The result of `check`. Print it, or show it in a notebook.

    Attributes:
        findings: What is wrong, in sentences. It is empty for a model that passes.
        nis: The test on the size of the innovations.
        whiteness: The test on their correlation from step to step.
        bias: The test on their mean.
        nees: The test on the size of the errors, if the truth was given.
        divergences: The tracks that the filter lost.
        factors: What to multiply "Q" and "R" by, for those that were found to be wrong.
        scope: What was tested, and what was left out.
    """

    findings: tuple[str, ...]
    nis: Consistency
    whiteness: Whiteness
    bias: Bias
    nees: Consistency | None
    divergences: list[Divergence]
    factors: dict[str, float]
    scope: str

    @property
    def ok(self) -> bool:
        """Whether the model passed every test."""
        return not self.findings

    def __repr__(self) -> str:
        table = self._table()
        bullets = [
            textwrap.fill(finding, 80, initial_indent="- ", subsequent_indent="  ")
            for finding in self.findings
        ]
        body = repr(dataclasses.replace(table, title="", footer=textwrap.fill(self.scope, 80)))
        return "\n".join([table.title, *bullets, body])

    def _repr_html_(self) -> str:
        bullets = "".join(f"<li>{html.escape(finding)}</li>" for finding in self.findings)
        title, rest = self._table()._repr_html_().split("</p>", 1)
        return f"{title}</p>{f'<ul>{bullets}</ul>' if bullets else ''}{rest}"

    def _table(self) -> Table:
        rows = [["test", "found", "expected", "p-value", ""]]
        for name, test in (("NIS", self.nis), ("NEES", self.nees)):
            if test is not None:
                expected = f"{test.allowed[0]:.2f} to {test.allowed[1]:.2f}"
                rows.append(_row(f"{name} ratio", test.ratio, expected, test.p_value, test.ok))
        for name, test, values in (
            ("autocorrelation", self.whiteness, self.whiteness.autocorrelation),
            ("bias, in std. deviations", self.bias, self.bias.mean),
        ):
            largest = values.flat[np.nan_to_num(abs(values), nan=-1).argmax()]
            p_value = np.minimum(np.fmin.reduce(test.p_value) * len(test.p_value), 1)
            rows.append(_row(name, largest, "near 0", p_value, test.ok))
        lost = len(self.divergences)
        rows.append(["diverged tracks", f"{lost:,}", "0", "", "FAILS" if lost else "ok"])
        title = "The model is consistent with the data." if self.ok else "The checks found:"
        return Table(title, rows, self.scope)


def _row(name: str, value: float, expected: str, p_value: float, ok: bool) -> list[str]:
    if np.isnan(value):
        return [name, "", "", "", "too few data"]
    chance = "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"
    verdict = "FAILS" if not ok else "ok" if p_value >= 0.001 else "ok (slight)"
    return [name, f"{value:.2f}" if abs(value) < 1e4 else f"{value:.2g}", expected, chance, verdict]
