"""Only for tests/app/storage/test_backup_permissions.py, until its import is moved."""

from app.cli.commands.backup import backup

__all__ = ["backup"]
