"""`fit`: the checked way from a recording to weights."""
