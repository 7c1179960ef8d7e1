"""Angle-delay bins: the transform, their selection and pooling, and their noise."""
