"""Counts files of data in a sketch in this process, with no server."""
