"""Only for benchmarks/check_ins.py, until it uses `Remote`."""

from app.sites.messages import HostSketch
from app.sites.site.offers import Remote


def Plan(site: str, server_id: str, route: str, host: HostSketch, *_: object) -> Remote:
    return Remote(site, server_id, route, host)
