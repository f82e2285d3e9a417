"""The plant simulator."""
