"""What a caller can do, whichever way it comes in: the gate, sketches and streams."""
