"""Every setting, read from the environment as A2BAS_<NAME>."""

import difflib
import os
from pathlib import Path
from typing import Literal

from platformdirs import user_data_path
from pydantic import ByteSize, DirectoryPath, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.cgroups import cpu_quotas, usable_memory
from app.errors import Problem, StartupError
from core.run import Run

PREFIX = "A2BAS_"
MIB = 1024**2
GIB = 1024**3
# By default, child processes and the servers' caches get these shares of the usable memory.
CHILDREN_SHARE, CACHES_SHARE = 0.85, 0.1


def _default_database_url() -> str:
    return f"sqlite:///{user_data_path('a2bas', appauthor=False) / 'a2bas.sqlite3'}"


def _usable_cores() -> int:
    return min([Run().threads, *cpu_quotas()])


def default_cache_bytes(server_processes: int = 1) -> ByteSize:
    """For each process, so that all their caches fit in the memory that jobs and uploads leave."""
    return ByteSize(min(2 * GIB, int(CACHES_SHARE * usable_memory() / server_processes)))


class Settings(BaseSettings):
    """docs/operations.md describes each field. Sizes take a unit, as in `64MiB`."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    database_url: str = Field(default_factory=_default_database_url, repr=False)
    database_wait_seconds: float = Field(default=30, ge=0)
    api_key: SecretStr | None = None
    threads: int = Field(default_factory=_usable_cores, ge=1)
    dask_scheduler: str | None = None
    temp_dir: DirectoryPath | None = None
    cache_bytes: ByteSize = Field(default_factory=default_cache_bytes, ge=0)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"
    access_log: bool = True
    warm_start: bool = True

    max_upload_bytes: ByteSize = Field(default=ByteSize(4 * GIB), ge=1)
    max_unpacked_bytes: ByteSize = Field(default=ByteSize(16 * GIB), ge=1)
    max_line_bytes: ByteSize = Field(default=ByteSize(16 * MIB), ge=1)
    max_upload_silence_seconds: float = Field(default=60, gt=0)
    min_upload_bytes_per_second: ByteSize = Field(default=ByteSize(256), ge=0)
    max_completed_cells: int = Field(default=50_000_000, ge=1)
    max_memory_bytes: ByteSize | None = Field(default=None, ge=1)
    max_body_bytes: ByteSize = Field(default=ByteSize(64 * MIB), ge=1)
    max_answer_bytes: ByteSize = Field(default=ByteSize(64 * MIB), ge=1)
    max_json_depth: int = Field(default=32, ge=1, le=200)
    max_id_bytes: int = Field(default=256, ge=1)
    max_batch_pairs: int = Field(default=1_000_000, ge=1)
    max_n: int = Field(default=10_000, ge=1)
    max_factors: int = Field(default=512, ge=1)
    max_queued_jobs: int = Field(default=1_000, ge=1)
    max_job_seconds: float | None = Field(default=None, gt=0)
    max_job_silence_seconds: float = Field(default=3_600, gt=0)
    max_concurrent_uploads: int = Field(default=4, ge=1)
    max_waiting_polls: int = Field(default=256, ge=1)
    max_pending_events: int = Field(default=1_000_000, ge=1)

    keep_versions: int = Field(default=20, ge=0)
    keep_revisions: int = Field(default=7, ge=0)
    keep_event_revisions: int = Field(default=3, ge=1)
    keep_jobs: int = Field(default=1_000, ge=0)
    keep_idempotency_seconds: float = Field(default=86_400, gt=0)

    job_lease_seconds: float = Field(default=30, gt=0)
    job_attempts: int = Field(default=3, ge=1)
    job_niceness: int = Field(default=10, ge=0, le=19)
    staging_lease_seconds: float = Field(default=300, gt=0)
    refresh_seconds: float = Field(default=0.5, gt=0)
    fold_seconds: float = Field(default=5, gt=0)

    @field_validator("database_url")
    @classmethod
    def _name_the_driver(cls, url: str) -> str:
        scheme, _, rest = url.partition("://")
        if scheme in ("postgres", "postgresql", "postgresql+psycopg"):
            return f"postgresql+psycopg://{rest}"
        if scheme == "sqlite" and rest.startswith("/") and rest not in ("/", "/:memory:"):
            # Absolute, so that every child process opens the same file wherever it starts.
            return f"sqlite:///{Path(rest[1:]).expanduser().absolute()}"
        raise ValueError("must look like sqlite:///path/to/file or postgresql://user:password@host/database")

    @field_validator("api_key")
    @classmethod
    def _trim_the_key(cls, key: SecretStr | None) -> SecretStr | None:
        if key is None:
            return None
        # A key read from a file often ends in a newline, which no header can carry.
        trimmed = key.get_secret_value().strip()
        if not (trimmed and trimmed.isascii() and trimmed.isprintable()):
            raise ValueError("must be printable ASCII, and not blank")
        return SecretStr(trimmed)

    def over_limit(self, name: str, what: str, status: int = 413) -> Problem:
        """The refusal for the limit in field `name`. `what` says what went over it, with no full stop."""
        value = getattr(self, name)
        value = int(value) if value == int(value) else value
        return Problem(
            status,
            "too_many_requests" if status == 429 else "limit_exceeded",
            f"{what}; the limit {PREFIX}{name.upper()} is {value}.",
            limit=f"{PREFIX}{name.upper()}",
            limit_value=value,
        )


def load_settings() -> Settings:
    """The settings of this process's environment, or one sentence saying which is wrong."""
    try:
        return Settings()
    except ValidationError as error:
        # Not str(error), which would echo the value, and that may be a password.
        faults = [
            f"{PREFIX}{str(fault['loc'][0]).upper()}: {fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()
        ]
        raise StartupError("; ".join(faults) + ".") from None


def misspelt_settings() -> dict[str, str]:
    """Variables that are nearly the name of a setting, each with that name."""
    known = [name.upper() for name in Settings.model_fields]
    given = [name.removeprefix(PREFIX) for name in os.environ if name.startswith(PREFIX)]
    return {
        PREFIX + name: PREFIX + close
        for name in given
        if name not in known
        for close in difflib.get_close_matches(name, known, 1, 0.8)
    }
