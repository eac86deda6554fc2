"""Validated matrices as row blocks, the executors that run jobs on them, and safe writing."""
