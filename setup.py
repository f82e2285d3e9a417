"""The C kernel's build. The rest of the set-up is in pyproject.toml."""

from glob import glob

import numpy
from setuptools import Extension, setup

kernel = Extension(
    "jumpfilter.node.estimator._kernel",
    sources=["node/estimator/kernel/module.c"],
    depends=sorted(glob("node/estimator/kernel/*.h")),
    include_dirs=[numpy.get_include()],
    # Without fused multiply-adds, every processor gives the same bits.
    extra_compile_args=["-O3", "-g0", "-ffp-contract=off"],
    optional=True,  # with no compiler, the install goes on and numpy takes the steps
)
setup(ext_modules=[kernel])
