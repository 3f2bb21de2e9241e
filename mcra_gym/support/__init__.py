"""What knows nothing of radio: checks, compiling, storage, workers, terminal and plot style."""
