"""What the eNodeB does in each phase."""
