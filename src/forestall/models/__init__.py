"""The maintenance models, each with its simulator."""
