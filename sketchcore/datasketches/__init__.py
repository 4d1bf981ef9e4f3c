"""The byte layouts of Apache DataSketches, as arrays and with no knowledge of our kinds."""
