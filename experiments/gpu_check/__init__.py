"""What jaxvol would ask of a GPU, counted with XLA's CUDA compiler and no card."""
