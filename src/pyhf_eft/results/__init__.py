"""Results as plain, frozen data with their JSON and tables. They know no fitting."""
