"""`paper`: the published procedure. Its bootstrap is in `estimation.bootstrap`."""
