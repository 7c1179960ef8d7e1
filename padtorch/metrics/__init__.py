"""Differentiable measures of a prediction."""

from padtorch.metrics.accuracy import nmse, sgcs
from padtorch.metrics.eigenbeam import eigenbeam
from padtorch.metrics.rate import ezf_precoder, ezf_rate, irc_rate

__all__ = ["eigenbeam", "ezf_precoder", "ezf_rate", "irc_rate", "nmse", "sgcs"]
