"""Prometheus's HTTP API, so that Grafana and alerting rules can take sketchd for a data source.

Prometheus defines these operations, so our OpenAPI schema leaves them out. Their errors are in its
envelope, which `failure_reply` in `app/http/responses.py` writes.
"""
