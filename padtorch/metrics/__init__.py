"""Differentiable measures of a prediction."""

from padtorch.metrics.accuracy import aligned_nmse, nmse, sgcs
from padtorch.metrics.eigenbeam import eigenbeam
from padtorch.metrics.rate import ezf_precoder, ezf_rate, irc_rate

__all__ = ["aligned_nmse", "eigenbeam", "ezf_precoder", "ezf_rate", "irc_rate", "nmse", "sgcs"]
