"""Benchmarks, paper reproductions and study files."""
