# The paper's own: a velocity grid as fine as the image, and 5 RK4 steps.
paper: true
