"""The Redis port: a way in for Redis's clients, beside HTTP.

A command passes these modules in order:

    connection.py  reads the socket, within limits on memory and time, and writes the replies
    parser.py      cuts the bytes into runs, which are like commands in a row
    session.py     checks a run against the table of commands (table.py) and the caller's token
    dispatch.py    puts runs in a job, which is one read or one write of the ledger
    jobs.py        calls the commands' functions (commands/) on the job's sketches (keyspace.py)

As in Redis, a key here names a sketch, and an item is what the sketch counts.
"""
