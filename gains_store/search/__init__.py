"""Finding a good machine."""
