# prometheus --config.file=dashboards/prometheus.yml --web.listen-address=127.0.0.1:9090
global:
  scrape_interval: 5s
  evaluation_interval: 1m

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: checache
    static_configs:
      - targets: ["127.0.0.1:9464"]
