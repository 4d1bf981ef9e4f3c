"""Moved to sketchcore/client/questions.py. This goes once its importers follow."""

from sketchcore.client.questions import Reply as Reply
from sketchcore.client.questions import T as T
from sketchcore.client.questions import joined as joined
from sketchcore.client.questions import where_parameter as where_parameter
