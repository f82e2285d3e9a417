"""The simulated plant and its faults, played into memory, a file or a socket."""
