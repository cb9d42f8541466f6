"""Make replicates from a design's strata and units."""
