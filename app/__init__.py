"""The sketchd server and command line."""

from sketchd import app_name

app_name.step_aside()
