# carterbox/torch-radon, on CUDA.
name: torch_radon
