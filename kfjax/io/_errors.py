"""The error for a table that cannot be read or written."""

from collections.abc import Callable, Sequence


class TableError(ValueError):
    """A table is broken, ambiguous or too large. The message says where, and what settles it.

    Attributes:
        problem: The place and the cause, without the advice on an option.
        option: The keyword of `read` that settles the matter, or None.
        choices: Values of that option to suggest.
    """

    def __init__(
        self, problem: str, advice: str = "", option: str | None = None, choices: Sequence[str] = ()
    ) -> None:
        super().__init__(problem, advice, option, tuple(choices))
        self.problem, self._advice = problem, advice
        self.option, self.choices = option, tuple(choices)

    def __str__(self) -> str:
        return self._spell(str(self.option), repr)

    def with_flags(self) -> str:
        """The message for a command line: `--date-order=dmy` in place of `date_order='dmy'`."""
        return self._spell(f"--{self.option}".replace("_", "-"), _as_argument)

    def _spell(self, option: str, quote: Callable[[str], str]) -> str:
        if self.option is None:
            return self.problem
        settings = " or ".join(f"{option}={quote(choice)}" for choice in self.choices)
        return f"{self.problem} {self._advice}, pass {settings or 'the option ' + option}."


def _as_argument(value: str) -> str:
    # Double quotes, because Windows shells know no others.
    return value if value.replace("-", "").isalnum() else f'"{value}"'


def shown(value: object) -> str:
    """A cell as a message quotes it: on one line, and short."""
    text = "" if value is None else str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Sequence[object]) -> str:
    """The first few of `values`, for a message."""
    rest = f" and {len(values) - 15} more" if len(values) > 15 else ""
    return ", ".join(map(shown, values[:15])) + rest
