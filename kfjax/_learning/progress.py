"""Progress bars that change nothing in the process, and that do without a working stream."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, TextIO


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and not getattr(stream, "closed", False) and stream.isatty()


def open_bar(stream: TextIO | None, **options: Any) -> Any:
    """A tqdm bar on `stream`, with tqdm's options. It draws nothing if the stream is gone."""
    if stream is None or getattr(stream, "closed", False):
        return _bar_class()(disable=True)
    return _bar_class()(file=_Forgiving(stream), **options)


@functools.cache
def _bar_class() -> Callable[..., Any]:
    from tqdm import tqdm  # slow to import, and most runs show no bar

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm leaves a thread running

    # tqdm's own lock comes from multiprocessing, and making it fixes the start method.
    Bar.set_lock(threading.RLock())
    return Bar


class _Forgiving:
    """A stream that drops what it cannot write, as when the reader of a pipe has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._stream.write(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
