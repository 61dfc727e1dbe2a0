"""Results as plain, frozen data with their JSON and tables. Nothing here imports the fits."""
