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
    limits = {name: getattr(defaults, name) // divisor for name in _SCALED}
    # Less time than this would fail an ordinary question on a busy machine.
    limits["max_question_seconds"] = max(limits["max_question_seconds"], 3)
    return defaults.model_copy(update=limits)


def server_with(settings: Settings, data_dir: Path) -> ServerProcess:
    limits = {f"SKETCHD_{name.upper()}": str(getattr(settings, name)) for name in _SCALED}
    return ServerProcess(data_dir, "--redis-port", "0", env=limits | {"SKETCHD_TOKENS": _TOKENS})


def allowed_megabytes(settings: Settings) -> float:
    """The sum under "Memory" in docs/reference/server.md."""
    return 200 + 2 * (settings.max_memory_bytes + settings.max_pending_bytes) / 1e6
