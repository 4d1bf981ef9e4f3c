"""CSV and tables with other separators, as columns."""
