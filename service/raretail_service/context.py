"""What routes depend on: the server's parts, and the caller."""

from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Header, Request
from sqlalchemy.orm import Session

from raretail_engine.admission.job import Admitted
from raretail_engine.estimates.evidence import Evidence
from raretail_service.watcher import Watcher
from raretail_store import finding, jobs, people, runs
from raretail_store.database import Database
from raretail_store.people import Viewer
from raretail_store.tables import Job
from raretail_worker.config import Config
from raretail_worker.tickets import Tickets

COOKIE = "raretail"


@dataclass(frozen=True)
class Context:
    config: Config
    database: Database
    tickets: Tickets
    watcher: Watcher
    key: str | None = None  # Of a service that one command has started.


def bearer_token(request: Request) -> str | None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def viewer_now(request: Request, context: Context) -> Viewer | None:
    with context.database.reading() as session:
        return people.identify(session, bearer_token(request), request.cookies.get(COOKIE))


@dataclass(frozen=True)
class Call:
    """One request, by a viewer whom the gate has let in."""

    request: Request
    viewer: Viewer
    context: Context

    @property
    def database(self) -> Database:
        return self.context.database

    def check_room(self, session: Session, owner: int | None, more: int = 1) -> None:
        config = self.context.config
        jobs.check_room(session, owner, more, config.max_queued_jobs, config.max_stored_bytes)

    def submit(
        self, session: Session, admitted: Admitted, shared: bool, sweep: tuple[str, str, Any] | None = None
    ) -> str:
        scratch = self.context.config.scratch if admitted.problem.traits.takes_segments else None
        return jobs.submit(session, self.viewer, admitted.quote, shared, sweep, scratch)

    def evidence(self, job_id: str) -> tuple[Job, Evidence]:
        with self.database.reading() as session:
            job = finding.find_job(session, self.viewer, job_id)
            return job, runs.load_evidence(session, job, self.database.reading)


async def _call(request: Request) -> Call:
    return Call(request, request.state.viewer, request.app.state.context)


Caller = Annotated[Call, Depends(_call)]
IdempotencyKey = Annotated[
    str | None, Header(max_length=255, description="A repeat of this request with the same key does nothing more")
]
