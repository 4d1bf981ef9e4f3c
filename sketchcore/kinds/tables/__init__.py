"""Tables of counters that both the frequency and the moment kinds stand on."""
