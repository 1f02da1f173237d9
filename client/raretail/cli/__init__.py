"""The command line. Each command imports what it needs when it runs, so that --help is instant."""

import io
import sys

import typer

from raretail.cli import jobs, server, simulators, specs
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
    *(jobs.reproduce, server.serve, server.worker, server.migrate),
):
    app.command()(command)
app.add_typer(server.users, name="user")
app.add_typer(simulators.simulators, name="simulator")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the terminal lacks letters for.
    try:
        app(prog_name="raretail")
    except SpecError as error:
        print(*(f"Error: {printable(str(fault))}" for fault in error.faults), sep="\n", file=sys.stderr)
        sys.exit(2)
    except (RaretailError, OSError) as error:
        sys.exit(f"Error: {printable(str(error))}")
