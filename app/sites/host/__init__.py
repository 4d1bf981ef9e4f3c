"""The host's half: it answers check-ins, and adds up the shares that sites push."""
