"""Users and tokens, for admins. The first admin is made on the command line."""

from fastapi import APIRouter, Depends
from pydantic import BaseModel

from raretail_engine.spec.fields import Label, Table
from raretail_service.context import Caller
from raretail_store import people
from raretail_store.errors import NotAllowedError


async def _require_admin(call: Caller) -> None:
    if not call.viewer.is_admin:
        raise NotAllowedError("only an admin can manage users")


router = APIRouter(prefix="/v1/users", tags=["Users"], dependencies=[Depends(_require_admin)])


class NewUser(Table):
    name: Label
    admin: bool = False


class UserInfo(BaseModel):
    name: str
    admin: bool
    tokens: int


class Users(BaseModel):
    users: list[UserInfo]


class NewToken(BaseModel):
    """Shown once: only its digest is stored."""

    token: str


@router.get("")
def list_users(call: Caller) -> Users:
    """Every user, with the number of their tokens."""
    with call.database.reading() as session:
        return Users(
            users=[
                UserInfo(name=name, admin=admin, tokens=tokens) for name, admin, tokens in people.list_users(session)
            ]
        )


@router.post("", status_code=201)
def add_user(call: Caller, user: NewUser) -> NewToken:
    """Adds a user, and returns their first token."""
    with call.database.writing() as session:
        return NewToken(token=people.add_user(session, user.name, user.admin))


@router.post("/{name}/tokens", status_code=201)
def add_token(call: Caller, name: str) -> NewToken:
    """Gives a user one more token."""
    with call.database.writing() as session:
        return NewToken(token=people.add_token(session, name))


@router.delete("/{name}/tokens", status_code=204)
def revoke_tokens(call: Caller, name: str) -> None:
    """Revokes all of a user's tokens, and the cookies made from them. Their jobs stay."""
    with call.database.writing() as session:
        people.revoke_tokens(session, name)
