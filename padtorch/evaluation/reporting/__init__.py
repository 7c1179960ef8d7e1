"""Reporting a comparison: its figures as rows, tables, plots and files."""
