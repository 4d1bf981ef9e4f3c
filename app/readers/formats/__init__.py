"""One reader for each format. Each gives `Rows`, and knows nothing of what is counted."""
