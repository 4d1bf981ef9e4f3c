# Put this file in Grafana's provisioning/datasources/. Grafana reads the two variables from its
# environment. A server without tokens ignores the header.
apiVersion: 1
datasources:
  - name: sketchd
    uid: sketchd
    type: prometheus
    access: proxy
    url: $SKETCHD_URL/prometheus
    jsonData:
      httpMethod: POST
      # Grafana takes no step shorter than this. Make it the step of your windows' finest tier.
      timeInterval: 1m
      manageAlerts: false
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Bearer $SKETCHD_TOKEN
