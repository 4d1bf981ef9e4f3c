"""Streams: an event is sent once, and counted in every view that has its fields."""
