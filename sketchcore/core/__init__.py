"""What every kind stands on: keys, hashing, specs, answers, the format and the base class."""
