"""The step in numpy: the reference for kernel/, and what runs where there is no compiler."""
