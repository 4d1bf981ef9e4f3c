"""An expensive tenant, who sends the costliest legal form of every operation and Redis command.

`tests/limits` checks that the server's limits hold against it, and `benchmarks/tenants.py` measures
what it costs an ordinary tenant.
"""
