"""Devices, compiled kernels, and a user's function traced, frozen and rewritten."""
