"""Pricing functions that take their terms as plain arguments."""
