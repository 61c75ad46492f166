"""What every route shares: keys and limits, errors on the wire, bodies, paging and the docs."""
