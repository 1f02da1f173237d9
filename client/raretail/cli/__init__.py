"""The command line. Each command imports what it needs when it runs, so that --help is instant."""

import io
import re
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from raretail.cli import jobs, server, simulators, specs, storage
from raretail.cli.options import UNNAMED_FIGURE
from raretail_engine.errors import RaretailError, SpecError, printable

app = typer.Typer(
    help="Very small probabilities in stochastic and chaotic systems.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(jobs.run, specs.new, specs.validate, jobs.jobs, jobs.show, jobs.cancel, jobs.extend, jobs.resume),
    *(jobs.ratio, jobs.reproduce, server.serve, server.worker, server.migrate),
    *(storage.delete, storage.storage, storage.backup, storage.restore),
):
    app.command()(command)
app.command("import")(specs.import_sbml)
app.add_typer(server.users, name="user")
app.add_typer(simulators.simulators, name="simulator")


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from raretail_engine.version import engine_version

        print(f"raretail {version('raretail')}, engine {engine_version()}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _with_a_figures_name(arguments: list[str]) -> list[str]:
    """Typer has no option whose value may be left out. An option, a spec or a job's id is not a figure's name."""
    return [
        f"--plot={UNNAMED_FIGURE}"
        if word == "--plot" and re.fullmatch(r"--.*|.*\.(toml|json)|[0-9a-f]{16}", following)
        else word
        for word, following in zip(arguments, [*arguments[1:], "--"], strict=False)
    ]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the terminal lacks letters for.
    try:
        app(_with_a_figures_name(sys.argv[1:]), prog_name="raretail")
    except SpecError as error:
        print(*(f"Error: {printable(str(fault))}" for fault in error.faults), sep="\n", file=sys.stderr)
        sys.exit(2)
    except (RaretailError, OSError) as error:
        sys.exit(f"Error: {printable(str(error))}")
