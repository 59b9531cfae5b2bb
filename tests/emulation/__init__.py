"""CUDA on the CPU: the shipped kernels, compiled by g++, behind a strict stand-in for CuPy."""
