"""The target for NVIDIA's GPUs: kernels in which each thread runs one row of a batch."""

from ._driver import CudaError, Gpu, local_gpus
from ._kernel import CudaKernel

__all__ = ["CudaError", "Gpu", "CudaKernel", "local_gpus"]
