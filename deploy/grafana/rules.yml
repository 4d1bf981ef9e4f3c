# Alerts on the stream of `sketchd demo --stay`, whose search is slow and fails now and then.
# A lower bound passes a threshold only if the truth has.
groups:
  - name: web
    rules:
      - alert: SlowPath
        expr: histogram_quantile(0.99, sum by (path) (rate(web:latency{__bound__="lower"}[5m]))) > 1000
        annotations:
          summary: "The p99 of {{ $labels.path }} is at least {{ $value }} ms"
      - alert: FailingPath
        expr: >-
          sum by (path) (increase(web:statuses{key=~"5..", __bound__="lower"}[5m]))
          / sum by (path) (increase(web:statuses{__bound__="upper"}[5m])) > 0.05
        annotations:
          summary: "At least {{ $value | humanizePercentage }} of requests to {{ $labels.path }} fail"
