apiVersion: 1

providers:
  - name: checache
    type: file
    options:
      # Copy checache.json here.
      path: /var/lib/grafana/dashboards/checache
