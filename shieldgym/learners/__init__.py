"""Learning from measurements: parameter sets and policies."""
