"""Textbook systems, as a yardstick for the shields that are derived from a `System`."""
