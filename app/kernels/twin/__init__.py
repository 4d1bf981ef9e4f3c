"""The twin of the server's kernel: it defines each function, and runs where C is not built."""

from app.kernels.twin.commands import command_items, command_words, follow_command, scan_commands
from app.kernels.twin.csv import count_line_ends, cut_column
from app.kernels.twin.fields import match_fields, split_fields
from app.kernels.twin.json import json_fields, json_items, json_texts
from app.kernels.twin.lengths import encode_lengths

__all__ = [
    "command_items",
    "command_words",
    "count_line_ends",
    "cut_column",
    "encode_lengths",
    "follow_command",
    "json_fields",
    "json_items",
    "json_texts",
    "match_fields",
    "scan_commands",
    "split_fields",
]
