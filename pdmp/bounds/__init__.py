"""Upper bounds on the rate, for thinning."""
