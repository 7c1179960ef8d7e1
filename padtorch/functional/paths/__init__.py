"""Propagation paths: their steering vectors, their detection and their fit."""
