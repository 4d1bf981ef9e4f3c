"""Both halves of sites: a host that takes pushes, and a site that makes them."""
