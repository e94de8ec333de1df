# One scan during which the object moved, cut into frames of series.views_per_frame views.
name: scan
