"""Reads times as logs and programs write them, for files and for the events of streams."""
