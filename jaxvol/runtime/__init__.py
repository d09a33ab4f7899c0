"""Devices, compiled programs and their cache."""
