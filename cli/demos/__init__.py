"""What `jumpfilter demo` runs: real processes on real sockets, and a report on them."""
