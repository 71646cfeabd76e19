"""What a command says as it goes, on standard error."""

import contextlib
import sys
import threading
from collections.abc import Iterator, Sequence

import click

from kfjax._learning.progress import is_terminal, open_bar


class Console:
    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet

    def say(self, text: str) -> None:
        if not self.quiet:
            click.echo(text, err=True)

    def warn(self, text: str) -> None:
        click.echo(f"Warning: {text}", err=True)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """On a terminal, a line with a clock that runs on while JAX compiles."""
        if self.quiet or not is_terminal(sys.stderr):
            yield
            return
        done = threading.Event()
        with open_bar(sys.stderr, desc=name, bar_format="{desc}... {elapsed}", leave=False) as bar:

            def tick() -> None:
                while not done.wait(0.5):
                    bar.refresh()

            clock = threading.Thread(target=tick, daemon=True)
            clock.start()
            try:
                yield
            finally:
                done.set()
                clock.join()


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells as an indented table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("   ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)
