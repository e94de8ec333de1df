"""A radiotherapy patient: placement in the treatment room, contours, and the couch shift."""
