"""What every route shares: the gateway, errors on the wire, bodies, paging, docs and probes."""
