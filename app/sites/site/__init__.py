"""The site's half: it compares its sketches with its host's, and pushes what the host lacks."""
