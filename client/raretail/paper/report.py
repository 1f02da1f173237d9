"""Runs the specs beside this file, and writes the figures and the table."""

import shutil
from pathlib import Path

from raretail.client import Client, Job
from raretail.paper import gaussian, lorenz96, ornstein_uhlenbeck
from raretail.paper.findings import Experiments, Finding
from raretail.terminal import columns
from raretail_engine.spec.reading import read_file

SPECS = Path(__file__).with_name("specs")
HEADINGS = ["Quantity", "Paper", "raretail", "Verdict"]


def _submit(client: Client, file: Path) -> list[Job]:
    document = read_file(file)
    if "spec" not in document:
        return [client.submit(document)]
    return [client.job(row.job.id) for row in client.sweep(**document).info.rows]


def as_markdown(findings: list[Finding]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (HEADINGS, ["---"] * len(HEADINGS), *findings))


def reproduce_paper(client: Client, folder: Path) -> str:
    """Returns the table, as text for a terminal."""
    shutil.copytree(SPECS, folder / "specs", dirs_exist_ok=True)
    jobs = {file.stem: _submit(client, file) for file in sorted(SPECS.glob("*.toml"))}
    experiments = Experiments({name: [job.wait() for job in some] for name, some in jobs.items()}, folder)
    findings = [finding for part in (gaussian, ornstein_uhlenbeck, lorenz96) for finding in part.findings(experiments)]
    (folder / "table.md").write_text(as_markdown(findings), encoding="utf-8")
    return columns(HEADINGS, findings, left=range(len(HEADINGS)))
