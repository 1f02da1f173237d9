"""Add a job's folder of segments."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for name in ("phase", "headline", "folder"):
        op.add_column("jobs", sa.Column(name, sa.Text(), nullable=True))
