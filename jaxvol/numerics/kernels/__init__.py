"""Tuned arithmetic for the hot paths. Each kernel is tested against its plain formula."""
