"""Print a made-up access log of a shop's last seven days, for the tutorial and the guides.

It is in nginx's combined format, with the time that each request took added as `seconds`.
A name always gives the same requests, at the same times before now.
"""

import argparse
import math
import random
import time
from collections.abc import Iterator
from typing import NamedTuple

HOUR = 3600

# Each path has a share of the requests in percent, and a usual time in seconds.
PATHS = {
    "/": (40, 0.02),
    "/search": (25, 0.12),
    "/products/teapot": (15, 0.05),
    "/cart": (10, 0.06),
    "/login": (6, 0.09),
    "/checkout": (4, 0.24),
}


class Request(NamedTuple):
    age: float
    client: str
    path: str
    status: int
    seconds: float


def shoppers(chance: random.Random) -> Iterator[Request]:
    """They come in a daily rhythm. Thirty hours ago, the search was slow for three hours."""
    hours = range(7 * 24)
    rhythm = [1.5 + math.cos(hour * math.tau / 24) for hour in hours]
    shares = [share for share, _ in PATHS.values()]
    for hour in chance.choices(hours, rhythm, k=50_000):
        [path] = chance.choices(list(PATHS), shares)
        slow = path == "/search" and 30 <= hour < 33
        seconds = PATHS[path][1] * chance.lognormvariate(0, 0.4) * (8 if slow else 1)
        network, address = divmod(int(chance.random() * 4000), 16)
        client = f"198.18.{network}.{address + 1}"
        yield Request((hour + chance.random()) * HOUR, client, path, 200, seconds)


def failed_logins(chance: random.Random, office: str) -> Iterator[Request]:
    """For five minutes, one network guesses passwords and an office runs a broken script."""
    for client in [f"203.0.113.{1 + number % 200}" for number in range(600)] + [office] * 800:
        yield Request(chance.random() * 300, client, "/login", 401, 0.09)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="shop", help="each name gives another log")
    parser.add_argument("--abuse", action="store_true", help="end with a wave of failed logins")
    options = parser.parse_args()

    chance, now = random.Random(options.name), time.time()
    requests = list(shoppers(chance))
    if options.abuse:
        requests += failed_logins(chance, office=f"198.19.{int(chance.random() * 256)}.7")
    for age, client, path, status, seconds in sorted(requests, reverse=True):
        when = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(now - age))
        print(
            f'{client} - - [{when}] "GET {path} HTTP/1.1" {status} 512 "-" "Mozilla/5.0"'
            f" seconds={seconds:.3f}"
        )


if __name__ == "__main__":
    main()
