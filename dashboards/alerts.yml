groups:
  - name: checache
    rules:
      # Under 10,000 requests, chance alone can move a hit ratio by a point.
      - alert: ChecacheModelDrifted
        expr: |
          abs(rate(checache_predicted_hits_total[15m]) - rate(checache_achieved_hits_total[15m]))
            / rate(checache_predicted_requests_total[15m]) > 0.05
          and increase(checache_predicted_requests_total[15m]) > 10000
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: >-
            Predictions for {{ $labels.cache }} on {{ $labels.instance }} are off by
            {{ $value | humanizePercentage }} of requests.
          description: Do not size the cache by its advice until they agree again.

      - alert: ChecacheFixedPolicyLeavesHits
        expr: |
          checache_recommended_hit_ratio - ignoring (scale) checache_scaled_hit_ratio{scale="1"} > 0.02
          and checache_tuning == 0
          and checache_predicting == 1
          and increase(checache_predicted_requests_total[15m]) > 10000
        for: 1h
        labels:
          severity: info
        annotations:
          summary: >-
            Another setting would let {{ $labels.cache }} on {{ $labels.instance }} hit on a further
            {{ $value | humanizePercentage }} of requests.
          description: Use the policy auto, or the best setting in checache_candidate_hit_ratio.

  - name: checache-proxy
    rules:
      # The second condition keeps one or two errors on a quiet site from firing it.
      - alert: ChecacheProxyErrors
        expr: |
          sum without (status) (rate(proxy_responses_total{status=~"5.."}[5m]))
            / sum without (status) (rate(proxy_responses_total[5m])) > 0.05
          and sum without (status) (increase(proxy_responses_total{status=~"5.."}[5m])) >= 5
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: >-
            The proxy on {{ $labels.instance }} answers {{ $value | humanizePercentage }} of its
            requests with an error.
          description: proxy_origin_failures_total shows whether the origin is the cause, and how.

      # Stale copies can hide an outage from the clients, and so from the alert above.
      - alert: ChecacheProxyOriginDown
        expr: proxy_origin_up == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The origin of the proxy on {{ $labels.instance }} fails every request.
          description: Clients get stale copies where those are allowed, and errors elsewhere.
