"""Mending a measured history: alignment, gaps and denoising."""
