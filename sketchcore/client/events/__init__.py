"""The client's side of streams: sending events, or counting them here and sending sketches."""
