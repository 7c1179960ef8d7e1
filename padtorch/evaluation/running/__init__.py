"""Running a comparison: its channels, its methods and their scores."""
