"""The functions of a whole track that a method offers."""

from typing import ClassVar

from kfjax._inference.fixed_lag import FixedLagSmoother
from kfjax._inference.resumed import ChunkFilter
from kfjax._inference.sequential import Filter, Smoother, likelihood
from kfjax._inference.track import TrackFunction
from kfjax._methods.method import Method


class TrackFunctions:
    """By default these are scans of a method's own `predict`, `update` and `smooth`.

    A method that goes over a track in another way inherits from this class, and overrides some.
    Each `keep` names the fields that the outcome is to hold.
    """

    # Whether they are loops over the steps, and so can be traced without knowing how many.
    is_sequential: ClassVar[bool] = True

    def likelihood(self) -> TrackFunction:
        return likelihood

    def filter(self, keep: tuple[str, ...]) -> TrackFunction:
        return Filter(keep)

    def chunk_filter(self, keep: tuple[str, ...], resumes: bool) -> TrackFunction:
        """The filter for one chunk of a stream, which `resumes` unless it is the first."""
        return ChunkFilter(keep, resumes)

    def smoother(self, keep: tuple[str, ...]) -> TrackFunction:
        """The fixed-interval smoother."""
        return self.one_pass_smoother(keep)

    def one_pass_smoother(self, keep: tuple[str, ...]) -> TrackFunction:
        """The smoother that is linearised as the filter and the likelihood are."""
        return Smoother(keep)

    def fixed_lag_smoother(self, keep: tuple[str, ...], lag: int, longest: int) -> TrackFunction:
        """For tracks of at most `longest` steps."""
        if lag == 0 and "lag_cov" in keep:
            raise ValueError("'lag_cov' needs the next step's measurement, so a lag of at least 1.")
        if lag >= longest - 1:
            return Smoother(keep)
        return FixedLagSmoother(keep, lag)


_DEFAULT = TrackFunctions()


def functions_of(method: Method) -> TrackFunctions:
    """The method's own, if it has any."""
    return method if isinstance(method, TrackFunctions) else _DEFAULT
