"""Batched projection onto cones: the one optimisation problem behind every capacity."""

from torchmanifold.solvers._project import ConeProjection, project_onto_cones

__all__ = ["ConeProjection", "project_onto_cones"]
