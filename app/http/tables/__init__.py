"""An answer as a table, for a caller whose `Accept` asks for CSV or Arrow.

`rows.py` flattens any answer by the model of its reply, and `formats.py` chooses a format and
writes the rows in it. An operation has only to declare a reply that is `Tabular`.
"""
