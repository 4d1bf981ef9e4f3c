"""The formats of logs, in which each line is a row. Start at `lines`."""
