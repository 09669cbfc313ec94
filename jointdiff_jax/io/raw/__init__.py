"""Files of single readouts, and one assembly for them all."""
