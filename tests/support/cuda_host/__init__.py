"""Stand-ins that run the GPU code on a machine without a GPU."""
