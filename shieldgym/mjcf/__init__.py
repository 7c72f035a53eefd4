"""Reading a MuJoCo model into a `System`. docs/mujoco-models.md explains it."""

__all__: list[str] = []
