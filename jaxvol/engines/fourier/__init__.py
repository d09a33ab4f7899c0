"""Inversions, which turn a characteristic function into prices."""
