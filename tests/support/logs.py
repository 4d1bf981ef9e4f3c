def logged_errors(log):
    """The lines of a server process's log, which is JSON, that tell of an error."""
    signs = ('"level": "error"', '"level": "critical"', "Traceback")
    return [line for line in log.splitlines() if any(sign in line for sign in signs)]
