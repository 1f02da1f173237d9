"""For admins: who uses the space, and freeing it, without reading anyone's job."""

from datetime import UTC, datetime

from fastapi import APIRouter, Depends
from pydantic import BaseModel

from raretail_service.context import Caller
from raretail_store import space
from raretail_store.errors import NotAllowedError


async def _require_admin(call: Caller) -> None:
    if call.viewer.name and not call.viewer.is_admin:
        raise NotAllowedError("only an admin can manage storage")


router = APIRouter(prefix="/v1/storage", tags=["Storage"], dependencies=[Depends(_require_admin)])


class UserStorage(BaseModel):
    owner: str | None
    jobs: int
    stored_bytes: int


class JobStorage(BaseModel):
    id: str
    owner: str | None
    status: str
    stored_bytes: int
    created_at: datetime


class Storage(BaseModel):
    users: list[UserStorage]
    largest_jobs: list[JobStorage]


@router.get("")
def get_storage(call: Caller) -> Storage:
    """What each user's runs take, and the largest jobs."""
    with call.database.reading() as session:
        users = [UserStorage(**share._asdict()) for share in space.shares(session)]
        largest = [
            JobStorage(**job._asdict() | {"created_at": datetime.fromtimestamp(job.created_at, UTC)})
            for job in space.largest_jobs(session)
        ]
    return Storage(users=users, largest_jobs=largest)


@router.delete("/{id}", status_code=204)
def free_storage(call: Caller, id: str) -> None:
    """Deletes anyone's job."""
    space.delete_job(call.database, lambda session: space.any_job(session, id))
