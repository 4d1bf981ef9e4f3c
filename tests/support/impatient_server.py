"""A server that calls a site silent after two seconds, so that a test need not wait a minute."""

from app.service.sketches import by_site
from sketchd.__main__ import main

by_site.SILENT_SECONDS = 2
main()
