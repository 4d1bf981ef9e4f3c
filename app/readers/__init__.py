"""Reads keys from files as people save them, in fixed memory. Start at `reader.Reader`."""
