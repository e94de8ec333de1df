# Second derivatives of the velocity.
order: 2
