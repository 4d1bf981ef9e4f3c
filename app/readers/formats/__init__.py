"""The parsers, one for each format. Each gives batches of rows, and none imports a guess."""
