"""Only until the operations on streams have moved to the new names."""

from app.http.schemas.bodies import Base64 as Base64
from app.service.parameters import Closed as Closed
