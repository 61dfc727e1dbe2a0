"""Read the histograms of a datacard from its ROOT files. ``shapes`` is the entry point."""
