"""The commands. Each is a function whose parameters are its options; app.cli lists them."""
