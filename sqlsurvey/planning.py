"""Plan a sample: how many units, in which strata, and in clusters of what size."""

from sqlsurvey.sampling.allocation import allocate
from sqlsurvey.sampling.planned_sizes import cluster_size, design_effect, sample_size

__all__ = ["allocate", "cluster_size", "design_effect", "sample_size"]
