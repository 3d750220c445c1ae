"""Sample a posterior on the surrogate."""
