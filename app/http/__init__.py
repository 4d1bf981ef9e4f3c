"""The way in over HTTP: decode, call what can be done, encode."""
