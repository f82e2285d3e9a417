"""A model and its table, worked out once and laid out for stepping."""
