"""The engine under every projection. `engine.py` is the place to start."""
