"""The `jumpfilter` command."""

import os

# The matrices are small, so BLAS threads only cost start-up time and memory. One thread also makes
# the rounding the same in every worker. This must come before numpy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Arrow's own allocator keeps nearly twice the memory, and is no quicker here.
os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
