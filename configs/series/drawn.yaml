# A moving object that the project draws itself; no network.
name: drawn
