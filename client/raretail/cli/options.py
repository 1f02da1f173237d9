"""Options that several commands take."""

from pathlib import Path
from typing import Annotated, Literal

import typer

UNNAMED_FIGURE = Path("?.png")  # Stands for the file of a bare --plot.
SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML or JSON file.")]
JobId = Annotated[str, typer.Argument(metavar="JOB", help="A job's id.")]
Url = Annotated[
    str | None,
    typer.Option(
        envvar="RARETAIL_URL", help="A service's address; its token goes in RARETAIL_TOKEN. Default: the data folder's."
    ),
]
DataDir = Annotated[
    Path | None, typer.Option(envvar="RARETAIL_DATA_DIR", help="Default: raretail in your user data folder.")
]
Workers = Annotated[int | None, typer.Option(min=0, help="Worker processes. Default: one for each core.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the reply as JSON.")]
PlotFile = Annotated[
    Path | None, typer.Option(metavar="[FILE]", help="Save a figure: .png, .pdf or .svg. Default: after the job.")
]
Kind = Annotated[
    Literal["tail", "errors", "paths", "genealogy", "return_times", "return_levels", "crossing", "state"],
    typer.Option(help="The figure for --plot."),
]
SaveFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Save the whole result, for Result.load.")]
