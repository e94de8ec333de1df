# Intensities move with the flow.
name: transport
