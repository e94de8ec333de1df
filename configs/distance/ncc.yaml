# Normalized cross-correlation: blind to the intensity scale.
name: ncc
