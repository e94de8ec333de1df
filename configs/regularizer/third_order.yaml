# Third derivatives of the velocity.
order: 3
