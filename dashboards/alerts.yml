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
