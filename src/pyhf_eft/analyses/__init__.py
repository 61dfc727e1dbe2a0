"""The analyses: one public function for each command, from a model and data to a result."""
