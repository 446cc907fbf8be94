apiVersion: 1

providers:
  - name: checache
    type: file
    options:
      # Copy checache.json and proxy.json here.
      path: /var/lib/grafana/dashboards/checache
