"""From p-values to sets: along one coefficient (``line_*``) or over two (``plane_*``)."""
