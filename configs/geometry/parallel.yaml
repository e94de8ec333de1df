# Parallel beam, in 2D or 3D.
name: parallel
