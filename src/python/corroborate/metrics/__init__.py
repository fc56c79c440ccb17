"""Measures of agreement, with the interface of `crowdkit.metrics`."""

from corroborate.metrics import data, workers
from corroborate.metrics.data import alpha_krippendorff, consistency, uncertainty
from corroborate.metrics.workers import accuracy_on_aggregates

__all__ = ["accuracy_on_aggregates", "alpha_krippendorff", "consistency", "data", "uncertainty", "workers"]
