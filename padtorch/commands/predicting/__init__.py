"""The parts of ``padtorch predict``."""
