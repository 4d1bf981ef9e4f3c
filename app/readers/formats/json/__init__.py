"""JSON documents and JSON lines, as columns."""
