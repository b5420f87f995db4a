"""``mle``: the maximum of the likelihood of one experiment, with the default assumptions as penalties."""
