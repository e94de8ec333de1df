"""Templates that are too large to hold: solved on a binned copy, and deformed in slabs."""
