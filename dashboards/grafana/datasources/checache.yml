apiVersion: 1

datasources:
  - name: Prometheus (checache)
    uid: checache-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      # The scrape interval of prometheus.yml. Grafana derives $__rate_interval from it.
      timeInterval: 5s
