"""What `execution_plan` learns of the calls that leave no equation in its trace."""

import contextlib
import contextvars
from collections.abc import Iterator

from kfjax._compiler.native import Kernel

StepLog = list[tuple[str, Kernel | str]]
# None unless a plan is being made.
step_log: contextvars.ContextVar[StepLog | None] = contextvars.ContextVar("steps", default=None)


@contextlib.contextmanager
def recording_steps() -> Iterator[StepLog]:
    """Logs the name of each step on concrete values, and its kernel or else why it has none.

    Meanwhile the results of such steps stay concrete even in a trace, as they are in an eager call.
    """
    log: StepLog = []
    token = step_log.set(log)
    try:
        yield log
    finally:
        step_log.reset(token)
