"""Storage in a SQLite file, with a journal in front of it."""
