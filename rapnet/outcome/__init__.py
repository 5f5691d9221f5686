"""What a run came to, worked out from what its nodes logged."""
