"""Users and their tokens."""

import hashlib
import re
import secrets
from dataclasses import dataclass

from sqlalchemy import delete, func, select, update
from sqlalchemy.orm import Session

from raretail_engine.errors import quoted, refusal
from raretail_store.database import now
from raretail_store.errors import ConflictError, MissingError
from raretail_store.tables import Job, Token, User

NAME_PATTERN = r"\w[\w.@-]{0,63}"


@dataclass(frozen=True)
class Viewer:
    """Who is asking. On a server without users, everyone is the one viewer with no number."""

    number: int | None = None
    name: str | None = None
    is_admin: bool = False


def digest(secret: str) -> str:
    """Tokens are 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(secret.encode(errors="backslashreplace")).hexdigest()


def cookie_for(token: str) -> str:
    """A cookie does not reveal its token, and is revoked with it."""
    return digest(f"cookie:{token}")


def has_users(session: Session) -> bool:
    return session.scalar(select(User.number).limit(1)) is not None


def identify(session: Session, token: str | None, cookie: str | None) -> Viewer | None:
    if token or cookie:
        matches = Token.digest == digest(token) if token else Token.cookie_digest == digest(cookie or "")
        if user := session.execute(select(User.number, User.name, User.is_admin).join(Token).where(matches)).first():
            return Viewer(*user)
    return None if has_users(session) else Viewer()


def _named(session: Session, name: str) -> User | None:
    return session.scalar(select(User).where(User.name == name)) if re.fullmatch(NAME_PATTERN, name) else None


def _existing(session: Session, name: str) -> User:
    if user := _named(session, name):
        return user
    raise MissingError(f"there is no user {quoted(name)}")


def add_token(session: Session, name: str) -> str:
    token = "rt_" + secrets.token_urlsafe(32)
    user = _existing(session, name)
    session.add(
        Token(
            digest=digest(token),
            cookie_digest=digest(cookie_for(token)),
            user_number=user.number,
            created_at=now(session),
        )
    )
    return token


def add_user(session: Session, name: str, is_admin: bool = False) -> str:
    """Returns their first token. The first user takes over the jobs that were made while the server was open."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise refusal("name", "use up to 64 letters, digits and the signs _ . @ -")
    if _named(session, name):
        raise ConflictError(f"the user {quoted(name)} exists already")
    session.add(user := User(name=name, is_admin=is_admin))
    session.flush()
    session.execute(update(Job).where(Job.owner_number.is_(None)).values(owner_number=user.number))
    return add_token(session, name)


def revoke_tokens(session: Session, name: str) -> None:
    """The user and their jobs stay, so a server never falls open again."""
    session.execute(delete(Token).where(Token.user_number == _existing(session, name).number))


def list_users(session: Session) -> list[tuple[str, bool, int]]:
    """Name, whether an admin, and the number of tokens."""
    counted = select(User.name, User.is_admin, func.count(Token.digest)).outerjoin(Token).group_by(User.number)
    return [(name, is_admin, tokens) for name, is_admin, tokens in session.execute(counted.order_by(User.name))]
