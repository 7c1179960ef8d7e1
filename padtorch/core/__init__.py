"""Checks, limits, chunks, the per-user frame and elementary operations: no signal processing."""
