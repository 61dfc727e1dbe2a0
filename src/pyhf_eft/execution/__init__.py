"""Running long work: threads, processes, Dask, checkpoints and progress."""
