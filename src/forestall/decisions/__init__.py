"""Policies, costs, outcomes, search spaces and the optimiser."""
