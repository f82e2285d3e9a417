"""Reading logs as other tools save them. `reader.open_log` is the one way in."""
