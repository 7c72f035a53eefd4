"""The parts of `benchmarks.safety_gymnasium`: the pipe, the robot's model and the policy."""
