"""What whoever runs the machine decides. Each setting is a variable: RARETAIL_ and its name in capitals."""

import os
from pathlib import Path
from typing import Any, Literal

import platformdirs
from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict, SettingsError

from raretail_engine.errors import RaretailError, printable
from raretail_engine.machine import usable_cores

SEGMENTS_FOLDER = "segments"


class Site(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="RARETAIL_", env_ignore_empty=True, frozen=True)

    simulators_dir: Path | None = None
    scratch_dir: Path | None = None
    executor: Literal["local", "dask", "slurm"] = "local"
    slots: int = Field(default_factory=usable_cores, ge=1)
    dask_address: str | None = None
    dask_host: str = "127.0.0.1"
    slurm: dict[str, Any] = {}

    @classmethod
    def load(cls) -> "Site":
        try:
            return cls()
        except ValidationError as error:
            faults = (f"RARETAIL_{str(fault['loc'][0]).upper()}: {fault['msg']}" for fault in error.errors())
            raise RaretailError(printable("; ".join(faults))) from None
        except SettingsError:
            raise RaretailError('RARETAIL_SLURM: must be a JSON object, such as {"queue": "long"}') from None

    def scratch(self, data_dir: Path | None = None) -> Path:
        data_dir = data_dir or Path(os.environ.get("RARETAIL_DATA_DIR") or platformdirs.user_data_path("raretail"))
        return (self.scratch_dir or data_dir / SEGMENTS_FOLDER).expanduser().absolute()
