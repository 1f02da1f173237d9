"""A long run's state, in chunks: it may be too large for one value, and must not hold up other writers."""

from sqlalchemy import func, insert, select

from raretail_engine.records import Arrays, pieces, unpack
from raretail_store import tasks
from raretail_store.database import Database
from raretail_store.errors import LeaseLost
from raretail_store.jobs import new_id
from raretail_store.tables import CheckpointChunk

CHUNK_BYTES = 8 * 2**20


def save_checkpoint(database: Database, lease: str, arrays: Arrays) -> None:
    """The task points to the new checkpoint only once all of it is stored."""
    checkpoint = new_id()
    position = 0
    pending = bytearray()

    def flush(is_last: bool) -> None:
        nonlocal position
        with database.writing() as session:
            task = tasks.held(session, lease)
            row = {"checkpoint": checkpoint, "position": position, "task_number": task.number, "data": bytes(pending)}
            session.execute(insert(CheckpointChunk), row)
            if is_last:
                tasks.set_checkpoint(session, task, checkpoint)
        position += len(pending)
        pending.clear()

    for piece in pieces(arrays):
        for start in range(0, len(piece), CHUNK_BYTES):
            pending += piece[start : start + CHUNK_BYTES]
            if len(pending) >= CHUNK_BYTES:
                flush(False)
    flush(True)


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
