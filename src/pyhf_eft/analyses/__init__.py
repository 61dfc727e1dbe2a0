"""One file for each public function: from a model and data to a result."""
