"""Whether a model describes the data: tests on a filter's innovations, and a report in words."""

from kfjax.diagnostics._check import check
from kfjax.diagnostics._consistency import nees, nis
from kfjax.diagnostics._divergence import divergence
from kfjax.diagnostics._serial import bias, whiteness

__all__ = ["bias", "check", "divergence", "nees", "nis", "whiteness"]
