"""Orders reads and writes, commits them, and caches sketches. It knows no HTTP and no SQL."""
