"""A stream's definition and the meaning of an event, which the server and the client share."""
