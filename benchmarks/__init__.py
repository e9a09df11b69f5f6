"""Speed, memory and regret, each beside a peer in the same run."""

import os

# Every figure is for one core per process. This must come before NumPy is imported.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
