# Mass moves with the flow, and is conserved.
name: continuity
