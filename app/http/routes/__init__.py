"""The operations. Each checks its input, calls `app.service`, and gives the answer."""
