"""Running, summarising and saving comparisons and training."""
