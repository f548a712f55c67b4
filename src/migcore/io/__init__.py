"""Reading users' tables."""

__all__: list[str] = []
