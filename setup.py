"""The build of the C code. The rest of the set-up is in pyproject.toml."""

from glob import glob

import numpy
from setuptools import Extension, setup

kernel = Extension(
    "jumpfilter.node.estimator._kernel",
    sources=sorted(glob("node/estimator/extension/*.c")),
    depends=sorted(glob("node/estimator/*/*.h")),
    include_dirs=[numpy.get_include()],
    extra_compile_args=[
        # The kernel spells out its own vectors, and no loop over them may become a memcpy.
        *("-O2", "-g0", "-fno-tree-vectorize", "-fno-builtin"),
        # Loops of a fixed size unroll completely. Only GCC needs telling; Clang warns and goes on.
        *(
            "-fpeel-loops",
            "--param=max-completely-peeled-insns=1500",
            "--param=max-peel-branches=200",
        ),
        "-ffp-contract=off",  # without fused multiply-adds, every processor gives the same bits
    ],
    optional=True,  # with no compiler, the install goes on and numpy takes the steps
)
setup(ext_modules=[kernel])
