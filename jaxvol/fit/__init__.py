"""A finished fit: what it prices, and its risk to the quotes."""
