"""Bytes to typed columns, in chunks and within limits. Nothing here knows finance."""
