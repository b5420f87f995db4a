"""`paper`: the published procedure, and its bootstrap."""
