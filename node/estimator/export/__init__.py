"""The estimator as C source, around the kernel that Python itself runs."""
