"""Small helpers that know nothing of particles."""
