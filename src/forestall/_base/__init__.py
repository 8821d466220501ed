"""What every object shares: declared ranges, labels, statuses, printing and warnings."""
