"""The geography of zones."""

__all__: list[str] = []
