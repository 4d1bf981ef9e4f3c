"""Storage in PostgreSQL, which replicas share."""
