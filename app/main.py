"""`uvicorn app.main:app`, configured by SKETCHD_* variables."""

from app.http.application import Application
from app.settings import Settings

app = Application(Settings())
