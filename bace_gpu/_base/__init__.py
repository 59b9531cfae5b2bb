"""Errors, whole files, the machine, progress, threads and settings."""
