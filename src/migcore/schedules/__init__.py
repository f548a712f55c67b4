"""Model schedules of migration by age."""

__all__: list[str] = []
