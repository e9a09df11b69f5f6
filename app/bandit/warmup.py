"""`python -m app.bandit.warmup`, which images built on the first release's Dockerfile run."""

from gmcp_bandit.warmup import compile_kernels

if __name__ == "__main__":
    compile_kernels()
