"""What starts the code in `app`, a name that the user's own project may have taken."""
