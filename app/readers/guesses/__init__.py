"""What the command line works out about a file that the user has not said.

That is its format, its separator and header, its rows of totals, the wrapper around its JSON
records, the year of its times and the form of its numbers. A guess is made only where the file
shows it beyond doubt. Otherwise the error names the flag that settles it. The parsers in `formats`
and `cells` never import this folder, so the body of a request meets no guess.
"""
