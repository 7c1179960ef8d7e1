"""Modules that go around a predictor, and the adapter that fits any module to a task."""
