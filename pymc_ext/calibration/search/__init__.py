"""The search: find the optima of the posterior, and judge whether any was missed."""
