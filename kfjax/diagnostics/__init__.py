"""Whether a model describes the data: tests on a filter's innovations, and a report in words."""

from kfjax.diagnostics._check import check
from kfjax.diagnostics._consistency import Consistency, nees, nis
from kfjax.diagnostics._divergence import Divergence, divergence
from kfjax.diagnostics._report import Report
from kfjax.diagnostics._serial import Bias, Whiteness, bias, whiteness

__all__ = [
    "Bias",
    "Consistency",
    "Divergence",
    "Report",
    "Whiteness",
    "bias",
    "check",
    "divergence",
    "nees",
    "nis",
    "whiteness",
]
