"""The schema. Times are seconds since the epoch, and documents are JSON text, so both databases keep them exactly."""

from typing import Annotated, Any, ClassVar

from sqlalchemy import BigInteger, Double, ForeignKey, Index, Integer, LargeBinary, MetaData, Text, UniqueConstraint
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

Serial = Annotated[int, mapped_column(BigInteger().with_variant(Integer, "sqlite"), primary_key=True)]


def _part_of(parent: str, **options: Any) -> Any:
    return mapped_column(ForeignKey(parent, ondelete="CASCADE"), **options)


class Base(DeclarativeBase):
    type_annotation_map: ClassVar[dict[Any, Any]] = {int: BigInteger, float: Double, str: Text, bytes: LargeBinary}
    metadata = MetaData(
        naming_convention={
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "pk": "pk_%(table_name)s",
        }
    )


class User(Base):
    __tablename__ = "users"

    number: Mapped[Serial]
    name: Mapped[str] = mapped_column(unique=True)
    is_admin: Mapped[bool]
    served_until: Mapped[float] = mapped_column(default=0.0)  # Runs ahead of the clock as workers serve this user.


class Token(Base):
    """Only digests are kept: of the token, and of the cookie that is made from it."""

    __tablename__ = "tokens"

    digest: Mapped[str] = mapped_column(primary_key=True)
    cookie_digest: Mapped[str] = mapped_column(unique=True)
    user_number: Mapped[int] = _part_of("users.number", index=True)
    created_at: Mapped[float]


class Receipt(Base):
    """What an Idempotency-Key was first used for."""

    __tablename__ = "receipts"

    key: Mapped[str] = mapped_column(primary_key=True)
    request: Mapped[str]
    result_id: Mapped[str] = mapped_column(index=True)


class Job(Base):
    __tablename__ = "jobs"
    __table_args__ = (
        UniqueConstraint("id"),
        Index(None, "owner_number", "number"),
        Index(None, "owner_number", "status", "number"),
        Index(None, "shared", "number"),
        Index(None, "status"),
    )

    number: Mapped[Serial]
    id: Mapped[str]
    owner_number: Mapped[int | None] = mapped_column(ForeignKey("users.number"))
    shared: Mapped[bool]
    name: Mapped[str | None]
    status: Mapped[str]
    error: Mapped[str | None]
    has_succeeded: Mapped[bool] = mapped_column(default=False)  # Before it was extended.
    engine_version: Mapped[str]
    progress: Mapped[float] = mapped_column(default=0.0)
    model_steps: Mapped[int] = mapped_column(default=0)
    expected_steps: Mapped[int]
    cpu_seconds: Mapped[float] = mapped_column(default=0.0)
    served_seconds: Mapped[float] = mapped_column(default=0.0)  # Workers' time, unfinished runs included.
    active_seconds: Mapped[float] = mapped_column(server_default="0")  # In which any worker had it...
    active_until: Mapped[float] = mapped_column(server_default="0")  # ...up to this moment.
    stored_bytes: Mapped[int] = mapped_column(server_default="0")  # Of its runs.
    seconds_per_run: Mapped[float | None]
    created_at: Mapped[float]
    started_at: Mapped[float | None]
    ended_at: Mapped[float | None]
    sweep_id: Mapped[str | None] = mapped_column(index=True)
    sweep_setting: Mapped[str | None]  # The field and its value.
    spec_warnings: Mapped[str]
    result_warnings: Mapped[str] = mapped_column(default="[]")
    revision: Mapped[str]  # Changes whenever the spec or the plan does.
    spec: Mapped[str]
    phase: Mapped[str | None]
    headline: Mapped[str | None]  # Its rarest result, in words.
    folder: Mapped[str | None]  # Of an outside simulator's segments.
    tuning: Mapped[str | None] = mapped_column(deferred=True)
    plan: Mapped[str] = mapped_column(deferred=True)

    owner: Mapped[User | None] = relationship(lazy="joined")

    @property
    def has_results(self) -> bool:
        """The runs that a failure spared are a biased sample. But a failed extension must not cost what came before."""
        return self.status != "failed" or self.has_succeeded

    @property
    def can_resume(self) -> bool:
        return self.status == "cancelled" or (self.status == "failed" and self.folder is not None)


class Task(Base):
    """Work that is left: replicas of a group or, with none, a revision of the plan. Without a lease, it waits."""

    __tablename__ = "tasks"

    number: Mapped[Serial]
    job_number: Mapped[int] = _part_of("jobs.number", index=True)
    group: Mapped[int | None]
    first: Mapped[int] = mapped_column(default=0)
    count: Mapped[int] = mapped_column(default=0)
    lease: Mapped[str | None] = mapped_column(unique=True)
    lease_until: Mapped[float | None]
    worker: Mapped[str | None]
    deaths: Mapped[int] = mapped_column(default=0)  # Workers lost on it since it last made progress.
    steps_done: Mapped[int] = mapped_column(default=0)
    checkpoint: Mapped[str | None]

    job: Mapped[Job] = relationship()


class CheckpointChunk(Base):
    __tablename__ = "checkpoint_chunks"

    checkpoint: Mapped[str] = mapped_column(primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    task_number: Mapped[int] = _part_of("tasks.number", index=True)
    data: Mapped[bytes]


class Run(Base):
    __tablename__ = "runs"

    job_number: Mapped[int] = _part_of("jobs.number", primary_key=True)
    group: Mapped[int] = mapped_column(primary_key=True)
    replica: Mapped[int] = mapped_column(primary_key=True)
    model_steps: Mapped[int]
    cpu_seconds: Mapped[float]
    tallies: Mapped[bytes] = mapped_column("figures")  # Little-endian float64, two for each threshold.
    summary: Mapped[bytes | None]
    paths: Mapped[bytes | None]
    trace: Mapped[bytes | None]


class Estimate(Base):
    """A point of a finished job's tail, as it was reported."""

    __tablename__ = "estimates"

    job_number: Mapped[int] = _part_of("jobs.number", primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    threshold: Mapped[float]
    probability: Mapped[float | None]
    log10_probability: Mapped[float | None]
    relative_error: Mapped[float | None]
    low: Mapped[float | None]
    high: Mapped[float | None]
    status: Mapped[str]
    weight: Mapped[int | None]
    families: Mapped[float | None]
    reason: Mapped[str | None]
