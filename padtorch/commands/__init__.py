"""The commands behind ``padtorch.cli``: each has ``add_arguments`` and ``run``."""
