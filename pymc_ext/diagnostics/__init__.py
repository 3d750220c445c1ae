"""Highest-density regions, the comparison of samplers, and their plots."""
