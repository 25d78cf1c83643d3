"""What the studies that learn have in common."""
