"""The search for small problems: an exact LP at each node, and a lemma from each that closes."""
