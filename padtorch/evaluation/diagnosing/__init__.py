"""Diagnosing channels: their faults, their aliases and their paths."""
