# Plain PyTorch, on any device.
name: torch
