"""`python -m raretail_store.draft_migration NUMBER MESSAGE` drafts a migration to the declared tables."""

import sys
import tempfile

from alembic import command

from raretail_migrations import configuration
from raretail_store.database import Database
from raretail_store.tables import Base

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        database = Database(f"sqlite:///{folder}/draft.db")
        database.migrate()
        with database.writing() as session:
            config = configuration(session.connection(), Base.metadata)
            command.revision(config, message=sys.argv[2], autogenerate=True, rev_id=sys.argv[1])
