"""A loss budget beside a tuned weight, and beside a Lagrangian library."""
