"""The closed loop: a plant, its estimator, and a gain for each mode."""
