"""All offline work on logs: reading, replay, smoothing and fitting."""
