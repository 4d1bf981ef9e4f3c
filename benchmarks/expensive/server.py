"""A server for both tenants, and the memory that its operator is told to allow."""

from pathlib import Path

from app.cli.process import ServerProcess
from app.settings import Settings
from benchmarks.expensive import forms, ordinary

_SCALED = (
    "max_body_bytes",
    "max_sketch_bytes",
    "max_keys",
    "max_query_keys",
    "max_work",
    "max_question_seconds",
    "max_json_values",
    "max_batch_writes",
    "max_merged_sketches",
    "max_sketches",
    "max_streams",
    "max_sites",
    "max_memory_bytes",
    "max_pending_bytes",
)
_TOKENS = (
    f"{forms.TOKEN} admin prefix={forms.PREFIX};"
    f"{ordinary.TOKEN} read,write,create prefix={ordinary.PREFIX};"
    f"{forms.OPERATOR} admin"
)


def scaled_down(divisor: int) -> Settings:
    """The default settings, with each limit on size, number or time divided."""
    defaults = Settings.model_construct()
    limits = {name: getattr(defaults, name) for name in _SCALED}
    return defaults.model_copy(update={k: type(v)(v / divisor) for k, v in limits.items()})


def server_with(settings: Settings, data_dir: Path) -> ServerProcess:
    limits = {f"SKETCHD_{name.upper()}": str(getattr(settings, name)) for name in _SCALED}
    return ServerProcess(data_dir, "--redis-port", "0", env=limits | {"SKETCHD_TOKENS": _TOKENS})


def allowed_megabytes(settings: Settings) -> float:
    """The sum under "Limits" in docs/deployment.md, with one sketch being stored."""
    held = settings.max_memory_bytes + 2 * settings.max_pending_bytes
    return 200 + (held + 2 * settings.max_sketch_bytes) / 1e6
