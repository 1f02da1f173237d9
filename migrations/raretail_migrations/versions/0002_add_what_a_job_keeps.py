"""Add a job's phase, headline, folder of segments, active time and stored size."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for name in ("phase", "headline", "folder"):
        op.add_column("jobs", sa.Column(name, sa.Text(), nullable=True))
    for name, kind in (
        ("active_seconds", sa.Double()),
        ("active_until", sa.Double()),
        ("stored_bytes", sa.BigInteger()),
    ):
        op.add_column("jobs", sa.Column(name, kind, server_default="0", nullable=False))
    sizes = " + ".join(f"coalesce(length({column}), 0)" for column in ("figures", "summary", "paths", "trace"))
    of_its_runs = f"SELECT coalesce(sum({sizes}), 0) FROM runs WHERE runs.job_number = jobs.number"
    op.execute(f"UPDATE jobs SET stored_bytes = ({of_its_runs})")
