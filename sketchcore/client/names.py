"""Moved to sketchcore/client/exchange.py. This goes once its importers follow."""

from sketchcore.client.exchange import checked_name as checked_name
from sketchcore.client.exchange import checked_prefix as checked_prefix
from sketchcore.client.exchange import path_of as path_of
from sketchcore.client.exchange import stream_path as stream_path
