"""The commands and their help. Each imports its work only when it runs."""

import math
from pathlib import Path
from typing import Any

import click

from kfjax import __version__
from kfjax._cli import options


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="kfjax %(version)s")
def kfjax() -> None:
    """Smooth, filter and forecast the tracks in a CSV, TSV, Parquet or xlsx file.

    The file has a row for each reading. By default the motion has a nearly constant velocity, the
    noise is learned from the file, and outliers are flagged and left out.

    \b
    Examples:
      kfjax demo
      kfjax smooth tracks.csv --id id --time t --columns x,y -o smoothed.csv
      kfjax smooth --help
    """


@kfjax.command(short_help="Estimate each row from all the readings of its track.")
@options.table
@options.output
@options.modelling
@options.file_format
def smooth(**arguments: Any) -> None:
    """Estimate each row of FILE from all the readings of its track.

    The output has a row for each input row, in the same order: the id and the time, each estimate
    under its column's name, NAME_rate, NAME_std, NAME_rate_std and outlier.

    \b
    Examples:
      kfjax smooth tracks.csv --id id --time t --columns x,y -o smoothed.csv
      kfjax smooth gauge.xlsx --columns depth --model random-walk -o depth.parquet
      kfjax smooth ais.csv --id MMSI --time Time --latitude Lat --longitude Lon \\
          -o ships.csv --plot ships.png
    """
    _run("smooth", arguments)


@kfjax.command(short_help="Estimate each row from the readings up to it.")
@options.table
@options.output
@options.modelling
@options.file_format
def filter(**arguments: Any) -> None:
    """Estimate each row of FILE from the readings up to it. The output is that of smooth.

    The noise and the outliers are found from the whole file. With a saved model, later readings
    have no part in an estimate: outliers then go through a gate.

    \b
    Examples:
      kfjax filter tracks.csv --id id --time t --columns x,y -o filtered.csv
      kfjax filter today.csv --time t --columns x,y --model model.json -o filtered.csv
    """
    _run("filter", arguments)


@kfjax.command(short_help="Predict beyond the end of each track.")
@options.table
@options.output
@click.option(
    "--steps", type=click.IntRange(min=1), default=10, metavar="N", help="How many; 10 by default."
)
@click.option(
    "--interval",
    type=float,
    help="Between the steps, in the unit of the times, or in seconds for dates. By default, the "
    "file's median interval.",
)
@options.modelling
@options.file_format
def forecast(**arguments: Any) -> None:
    """Predict beyond the end of each track in FILE. The output has a row for each step ahead.

    \b
    Examples:
      kfjax forecast tracks.csv --id id --time t --columns x,y -o ahead.csv
      kfjax forecast sales.csv --time day --columns units --steps 4 --interval 604800 -o weeks.csv
    """
    if (interval := arguments["interval"]) is not None:
        if not arguments["time"]:
            raise click.UsageError("--interval needs --time. Without it, a step is a row.")
        if not 0 < interval < math.inf:
            raise click.UsageError(f"--interval must be a number above zero, but is {interval}.")
    if arguments["inputs"]:
        raise click.UsageError("A forecast cannot take --inputs, whose future is not in the file.")
    _run("forecast", arguments)


@kfjax.command(short_help="Learn the noise, and save the model.")
@options.table
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="FILE",
    help="Where to save the model, as JSON. A name like .csv or .parquet gets a table of the "
    "learned values instead.",
)
@options.modelling
@options.file_format
def fit(**arguments: Any) -> None:
    """Learn the noise from FILE, check the model, and save it for --model.

    Given a saved model, this learns the values that are marked in it.

    \b
    Examples:
      kfjax fit tracks.csv --id id --time t --columns x,y -o model.json
      kfjax smooth more.csv --id id --time t --columns x,y --model model.json -o smoothed.csv
    """
    _run("fit", arguments)


@kfjax.command(short_help="Learn drag and noise from simulated flights, and smooth them.")
@click.option(
    "--flights", type=click.IntRange(min=1), default=2000, metavar="N", help="2000 by default."
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="For the simulation.")
@click.option(
    "-o",
    "--plot",
    type=options.PATH,
    default="kfjax-demo.png",
    metavar="FILE",
    help="Where to save the picture; kfjax-demo.png by default.",
)
def demo(flights: int, seed: int, plot: Path) -> None:
    """Simulate flights with drag and gaps, learn the model from a poor start, and smooth them.

    \b
    Examples:
      kfjax demo
      kfjax demo --flights 200 --seed 1 --plot flights.pdf
    """
    from kfjax._cli.demo import run

    run(flights, seed, plot)


def _run(command: str, arguments: dict[str, Any]) -> None:
    if arguments["plot_track"] is not None and arguments["plot"] is None:
        raise click.UsageError("--plot-track needs --plot.")
    if arguments["inputs"] and arguments["model"] in options.STOCK:
        raise click.UsageError("--inputs needs a saved --model that takes inputs.")
    from kfjax._cli.job import run

    run(command, **arguments)
