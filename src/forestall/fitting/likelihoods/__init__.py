"""For each kind of record: its likelihood, what is estimated by default, and where to start."""
