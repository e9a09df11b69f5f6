"""What the parent of the forked `gmcp` processes loads, once for them all."""

import app.cli.loading
import app.cli.processes
import app.lab.simulation.catalogue  # noqa: F401
from gmcp_bandit.warmup import compile_kernels

compile_kernels()
