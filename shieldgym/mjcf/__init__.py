"""Reading a MuJoCo model into a `System`. docs/mujoco-models.md explains it."""
