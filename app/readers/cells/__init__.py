"""Turns columns of cells into keys, numbers and times. `picking.Picker` puts them together."""
