"""The server's options. Each is a SKETCHD_* variable, and a flag of `sketchd serve`."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, FilePath, PositiveInt, SecretStr, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._:-]{0,127}$"
MIB = 2**20
_ROOT_PATH = re.compile(r"(/(?!\.\.?(/|$))[A-Za-z0-9._~:@+=,-]+)*")

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Seconds = Annotated[float, Field(gt=0, le=10**6)]


class Settings(BaseSettings):
    """docs/reference/server.md and `sketchd serve --help` describe the fields."""

    model_config = SettingsConfigDict(
        env_prefix="SKETCHD_",
        env_ignore_empty=True,
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    redis_port: int | None = Field(None, ge=0, le=65535)
    data_dir: Path = Path("sketchd-data")
    accept_lost_writes: bool = False
    database_url: SecretStr | None = None
    database_connections: int = Field(8, ge=1, le=64)
    log_format: Literal["auto", "json", "text"] = "auto"
    root_path: str = Field("", max_length=255)

    token: SecretStr | None = None
    tokens: SecretStr | None = None
    tokens_file: Path | None = None
    allow_unauthenticated: bool = False
    allowed_hosts: str = ""
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None

    upstream: str | None = Field(None, pattern=r"^https?://[^/]")
    site_id: Name | None = None
    push_interval: Seconds = 5.0
    upstream_token: SecretStr | None = None
    upstream_ca: FilePath | None = None

    max_body_bytes: int = Field(64 * MIB, ge=1, le=900 * MIB)
    max_key_bytes: PositiveInt = 8192
    max_sketch_bytes: int = Field(128 * MIB, ge=1, le=256 * MIB)
    max_keys: PositiveInt = 10_000_000
    max_query_keys: PositiveInt = 100_000
    max_work: PositiveInt = 10_000_000_000
    max_question_seconds: Seconds = 30.0
    max_json_values: PositiveInt = 2_100_000
    max_json_depth: int = Field(64, ge=4, le=200)
    max_batch_writes: PositiveInt = 100_000
    max_merged_sketches: PositiveInt = 100_000
    max_sketches: PositiveInt = 1_000_000
    max_streams: PositiveInt = 1000
    max_sites: PositiveInt = 10_000
    max_epochs: PositiveInt = 10_000
    max_memory_bytes: PositiveInt = 1024 * MIB
    max_pending_bytes: PositiveInt = 512 * MIB
    max_requests: PositiveInt = 1024
    max_connections: PositiveInt = 16_384
    client_timeout: Seconds = 30.0
    # Most clients and balancers keep an idle connection for less than this, so they close it first.
    keep_alive_seconds: Seconds = 75.0
    idle_seconds: Seconds = 600.0

    @property
    def most_request_bytes(self) -> int:
        """What a lone request may hold. The largest sketch or body fits, with its copies."""
        return max(self.max_pending_bytes, 4 * self.max_sketch_bytes, 4 * self.max_body_bytes)

    @property
    def most_stream_bytes(self) -> int:
        """What the views of one stream may hold together. Any that one PUT can create fit."""
        return max(self.max_memory_bytes, self.most_request_bytes)

    @field_validator("root_path")
    @classmethod
    def _as_prefix(cls, given: str) -> str:
        prefix = f"/{given.strip('/')}".rstrip("/")
        if not _ROOT_PATH.fullmatch(prefix):
            raise ValueError("give a path such as /sketchd, of letters, digits and ._~:@+=,-")
        if prefix == "/v1/sketches" or prefix.startswith("/v1/sketches/"):
            raise ValueError("a prefix under /v1/sketches could not be told from a sketch's path")
        return prefix

    @model_validator(mode="after")
    def _options_go_together(self) -> Self:
        if (self.upstream is None) != (self.site_id is None):
            raise ValueError("a site needs both --upstream and --site-id")
        if self.tls_key and not self.tls_cert:
            raise ValueError("--tls-key needs --tls-cert")
        return self
