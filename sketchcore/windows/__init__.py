"""Windows: a sketch of any kind for each bucket of time, of which only the latest are kept.

spec      the buckets' length and number, and which bucket a time falls in
times     times as users write them
ring      the buckets and their sums. It reads no clock, so a log's replay repeats it.
windowed  `Windowed`, the sketch that users see. It reads the clock, and chooses the buckets.
"""
