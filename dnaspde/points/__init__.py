"""Fields on scattered points."""
