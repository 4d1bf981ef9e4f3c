"""The top of the checkout, for tests at any depth."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
