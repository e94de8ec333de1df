"""How the unknowns move the template: one flow, a flow that follows on from another, or flows that frames share."""
