"""A long run's state, in chunks: it may be too large for one value, and must not hold up other writers."""

from collections.abc import Callable, Iterator

from sqlalchemy import Connection, func, insert, select

from raretail_engine.storage.records import Arrays, pieces, unpack
from raretail_store import tasks
from raretail_store.database import Database
from raretail_store.errors import LeaseLost
from raretail_store.jobs import new_id
from raretail_store.tables import CheckpointChunk

CHUNK_BYTES = 2**20  # PostgreSQL compresses each, at some tens of megabytes a second.


def _chunks(arrays: Arrays) -> Iterator[bytes]:
    pending = bytearray()
    for piece in pieces(arrays):
        for start in range(0, len(piece), CHUNK_BYTES):
            pending += piece[start : start + CHUNK_BYTES]
            if len(pending) >= CHUNK_BYTES:
                yield bytes(pending)
                pending.clear()
    if pending:
        yield bytes(pending)


def save_checkpoint(database: Database, lease: str, arrays: Arrays, extend: Callable[[Connection], None]) -> None:
    """The task points to the new checkpoint only once all of it is stored.

    Each chunk calls `extend`, which keeps the lease or raises `LeaseLost`: the heartbeat may find no gap between them.
    """
    checkpoint = new_id()
    with database.reading() as session:
        owner = {"checkpoint": checkpoint, "task_number": tasks.held(session, lease).number}
    position = 0
    for chunk in _chunks(arrays):
        with database.beside_the_writers() as connection:
            extend(connection)
            connection.execute(insert(CheckpointChunk), owner | {"position": position, "data": chunk})
        position += len(chunk)
    with database.writing() as session:
        tasks.set_checkpoint(session, tasks.held(session, lease), checkpoint)


def load_checkpoint(database: Database, checkpoint: str) -> Arrays:
    mine = CheckpointChunk.checkpoint == checkpoint
    with database.reading() as session:
        if not (size := session.scalar(select(func.sum(func.length(CheckpointChunk.data))).where(mine))):
            raise LeaseLost
        data = bytearray(size)
        chunks = select(CheckpointChunk.position, CheckpointChunk.data).where(mine).execution_options(yield_per=1)
        for position, chunk in session.execute(chunks):
            data[position : position + len(chunk)] = chunk
    return unpack(data)
