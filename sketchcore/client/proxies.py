"""Moved to sketchcore/client/connection.py. This goes once its importers follow."""

from sketchcore.client.connection import THROUGH_A_PROXY as THROUGH_A_PROXY
from sketchcore.client.connection import Way as Way
from sketchcore.client.connection import way_to as way_to
