"""The `sketchd` command, and `python -m sketchd`."""

import sys

from sketchd import app_name, installation


def main() -> None:
    if problem := installation.problem():
        sys.exit(f"sketchd: {problem}")
    app_name.claim()
    from app import cli

    cli.main()


if __name__ == "__main__":
    main()
