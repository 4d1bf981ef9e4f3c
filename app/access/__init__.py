"""Who may do what, whichever way they come in."""
