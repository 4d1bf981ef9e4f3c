"""What can be done with named sketches. It knows no HTTP and no SQL."""
