"""What users have: lifetimes, readings and maintenance logs."""
