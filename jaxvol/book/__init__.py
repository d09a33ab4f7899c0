"""Pricing a file of contracts of any length, a chunk at a time."""
