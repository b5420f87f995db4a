"""`mle`: the joint fit of all steps of one experiment."""
