"""views = K [ f(φ) + change of the image ] + the scanner's flaws + noise, and what is expected of each part."""
