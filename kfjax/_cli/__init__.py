"""The `kfjax` command. Nothing here loads JAX until a command runs, so help comes at once."""

import atexit
import contextlib
import gc
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import click

from kfjax._cli.commands import kfjax


class _Stopped(BaseException):
    """A signal. It is no KeyboardInterrupt, after which a fit would go on with what it has."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and return its exit status."""
    if arguments is None:  # then the process is the command's own
        _collect_garbage_rarely()
    try:
        with _signals_raising(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
            return kfjax.main(arguments, "kfjax", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "kfjax"
        return _fail(f"{error.format_message()} See '{command} --help'.", error.exit_code)
    except _Stopped as stop:
        return _fail("Interrupted.", 128 + stop.args[0])
    except Exception as error:
        if os.environ.get("KFJAX_TRACEBACK"):
            raise
        return _fail(_explained(error), 1)


def _collect_garbage_rarely() -> None:
    """Importing and tracing make many objects that last, which each full collection visits."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # the interpreter collects several more times as it shuts down


def _fail(message: str, status: int) -> int:
    click.echo(f"Error: {' '.join(message.splitlines())}", err=True)
    return status


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Split the file by track, or take fewer columns."
    if isinstance(error, ValueError):
        return getattr(error, "with_flags", error.__str__)()
    cause = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {cause} (Set KFJAX_TRACEBACK=1 to see where.)"


@contextlib.contextmanager
def _signals_raising() -> Iterator[None]:
    """Let a request to stop unwind the stack, which removes any half-written file."""

    def stop(number: int, _: Any) -> None:
        raise _Stopped(number)

    names = ("SIGINT", "SIGTERM", "SIGHUP")
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):  # as under nohup
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        yield
