"""The options that the commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

# Each stock model, and how many states it has for a column.
STOCK = {"random-walk": 1, "constant-velocity": 2, "constant-acceleration": 3}
PATH = click.Path(path_type=Path, readable=False)

Decorator = Callable[[Any], Any]


def _names(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> list[str]:
    import csv

    rows = csv.reader((" ".join(text.splitlines()) for text in given), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def _columns(flag: str, help: str) -> Decorator:
    return click.option(flag, multiple=True, callback=_names, metavar="A,B", help=help)


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


# These and the options of `file_format` are named after the keywords of `io.read`.
table = _together(
    click.argument("file", type=PATH),
    _columns("--columns", "The measured columns."),
    _columns("--id", "The columns that tell tracks apart. Without it, there is one track."),
    _columns("--time", "The time, in one column or several. Without it, a row is a step."),
    click.option("--latitude", metavar="COLUMN", help="With --longitude, a position in degrees."),
    click.option("--longitude", metavar="COLUMN", help="See --latitude."),
    _columns("--inputs", "The known inputs of a saved model."),
)

file_format = _together(
    click.option("--missing", multiple=True, help="A further mark of a missing reading, as -999."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For dates like 03/04/2024."
    ),
    click.option("--time-format", help="A strptime format, or 'number'."),
    click.option("--encoding", help="Such as cp1252. By default it is detected."),
    click.option("--delimiter", help="A character, 'tab' or 'space'. By default it is detected."),
    click.option("--sheet", help="The sheet of a workbook."),
)

quiet = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")

modelling = _together(
    click.option(
        "--model",
        default="constant-velocity",
        metavar="NAME|FILE",
        help="constant-velocity (the default), random-walk, constant-acceleration, or a file that "
        "'kfjax fit' or kfjax.save wrote.",
    ),
    click.option(
        "--outliers",
        type=click.Choice(["two-way", "gate", "student-t", "keep"]),
        metavar="HOW",
        help="two-way (the default) leaves out a reading that fits neither the earlier ones nor "
        "the later. gate and student-t judge by the earlier ones alone. keep trusts them all.",
    ),
    click.option("--plot", type=PATH, metavar="FILE", help="Save a picture: .png, .svg or .pdf."),
    click.option(
        "--plot-track",
        metavar="ID",
        help="The track to show in detail. By default, the one with the wildest reading.",
    ),
    quiet,
)

output = click.option(
    "-o",
    "--output",
    type=PATH,
    required=True,
    metavar="FILE",
    help="Where to write: .csv, .tsv, .csv.gz, .tsv.gz or .parquet.",
)
