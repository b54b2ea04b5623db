"""The link model, its code and its decisions."""
