# First derivatives of the velocity.
order: 1
