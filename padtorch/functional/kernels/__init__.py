"""The tuned building blocks that the methods share."""
