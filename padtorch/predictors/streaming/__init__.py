"""Predicting sounding by sounding, for users who come and go."""
