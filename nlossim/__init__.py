"""Simulate and reconstruct occluder-aided imaging around corners."""
