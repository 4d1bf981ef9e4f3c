"""The name under which `batch` imports resume ids."""

from app.cli.resume import run_of as run_of
