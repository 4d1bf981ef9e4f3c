"""Reads users' files, and the bodies of requests, as columns in flat memory.

`bodies.BodyReader` reads a body with the parsers in `formats` and `cells`, and guesses nothing.
`reader.Reader` reads a file for the command line, with the `guesses` on top of the same parsers.
"""
