"""Works on columns of cells, whatever format they came from."""
