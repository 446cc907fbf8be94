# promtool test rules dashboards/alerts.test.yml
rule_files:
  - alerts.yml

tests:
  - name: drift in either direction fires, once it has lasted, and on enough requests
    interval: 1m
    input_series:
      - series: 'checache_predicted_requests_total{cache="optimistic", instance="a"}'
        values: 0+10000x90
      - series: 'checache_predicted_hits_total{cache="optimistic", instance="a"}'
        values: 0+6000x90
      - series: 'checache_achieved_hits_total{cache="optimistic", instance="a"}'
        values: 0+5000x90
      - series: 'checache_predicted_requests_total{cache="pessimistic", instance="a"}'
        values: 0+10000x90
      - series: 'checache_predicted_hits_total{cache="pessimistic", instance="a"}'
        values: 0+4200x90
      - series: 'checache_achieved_hits_total{cache="pessimistic", instance="a"}'
        values: 0+5000x90
      - series: 'checache_predicted_requests_total{cache="close", instance="a"}'
        values: 0+10000x90
      - series: 'checache_predicted_hits_total{cache="close", instance="a"}'
        values: 0+5300x90
      - series: 'checache_achieved_hits_total{cache="close", instance="a"}'
        values: 0+5000x90
      - series: 'checache_predicted_requests_total{cache="quiet", instance="a"}'
        values: 0+100x90
      - series: 'checache_predicted_hits_total{cache="quiet", instance="a"}'
        values: 0+90x90
      - series: 'checache_achieved_hits_total{cache="quiet", instance="a"}'
        values: 0+50x90
      - series: 'checache_predicted_requests_total{cache="idle", instance="a"}'
        values: 500x90
      - series: 'checache_predicted_hits_total{cache="idle", instance="a"}'
        values: 450x90
      - series: 'checache_achieved_hits_total{cache="idle", instance="a"}'
        values: 100x90
      - series: 'checache_predicted_requests_total{cache="brief", instance="a"}'
        values: 0+10000x90
      - series: 'checache_predicted_hits_total{cache="brief", instance="a"}'
        values: 0+8000x10 85000+5000x79
      - series: 'checache_achieved_hits_total{cache="brief", instance="a"}'
        values: 0+5000x90
    alert_rule_test:
      - {alertname: ChecacheModelDrifted, eval_time: 20m, exp_alerts: []}
      - alertname: ChecacheModelDrifted
        eval_time: 40m
        exp_alerts:
          - exp_labels: {cache: optimistic, instance: a, severity: warning}
            exp_annotations:
              summary: Predictions for optimistic on a are off by 10% of requests.
              description: Do not size the cache by its advice until they agree again.
          - exp_labels: {cache: pessimistic, instance: a, severity: warning}
            exp_annotations:
              summary: Predictions for pessimistic on a are off by 8% of requests.
              description: Do not size the cache by its advice until they agree again.

  - name: only a busy, fixed policy with a current prediction of a clear gain fires
    interval: 1m
    input_series:
      - series: 'checache_recommended_hit_ratio{cache="fixed", instance="a"}'
        values: 0.6x90
      - series: 'checache_scaled_hit_ratio{cache="fixed", instance="a", scale="1"}'
        values: 0.5x90
      - series: 'checache_scaled_hit_ratio{cache="fixed", instance="a", scale="2"}'
        values: 0.7x90
      - series: 'checache_tuning{cache="fixed", instance="a"}'
        values: 0x90
      - series: 'checache_predicting{cache="fixed", instance="a"}'
        values: 1x90
      - series: 'checache_predicted_requests_total{cache="fixed", instance="a"}'
        values: 0+10000x90
      - series: 'checache_recommended_hit_ratio{cache="near-best", instance="a"}'
        values: 0.51x90
      - series: 'checache_scaled_hit_ratio{cache="near-best", instance="a", scale="1"}'
        values: 0.5x90
      - series: 'checache_tuning{cache="near-best", instance="a"}'
        values: 0x90
      - series: 'checache_predicting{cache="near-best", instance="a"}'
        values: 1x90
      - series: 'checache_predicted_requests_total{cache="near-best", instance="a"}'
        values: 0+10000x90
      - series: 'checache_recommended_hit_ratio{cache="tuned", instance="a"}'
        values: 0.6x90
      - series: 'checache_scaled_hit_ratio{cache="tuned", instance="a", scale="1"}'
        values: 0.5x90
      - series: 'checache_tuning{cache="tuned", instance="a"}'
        values: 1x90
      - series: 'checache_predicting{cache="tuned", instance="a"}'
        values: 1x90
      - series: 'checache_predicted_requests_total{cache="tuned", instance="a"}'
        values: 0+10000x90
      - series: 'checache_recommended_hit_ratio{cache="lapsed", instance="a"}'
        values: 0.6x90
      - series: 'checache_scaled_hit_ratio{cache="lapsed", instance="a", scale="1"}'
        values: 0.5x90
      - series: 'checache_tuning{cache="lapsed", instance="a"}'
        values: 0x90
      - series: 'checache_predicting{cache="lapsed", instance="a"}'
        values: 0x90
      - series: 'checache_predicted_requests_total{cache="lapsed", instance="a"}'
        values: 0+10000x90
      - series: 'checache_recommended_hit_ratio{cache="quiet", instance="a"}'
        values: 0.6x90
      - series: 'checache_scaled_hit_ratio{cache="quiet", instance="a", scale="1"}'
        values: 0.5x90
      - series: 'checache_tuning{cache="quiet", instance="a"}'
        values: 0x90
      - series: 'checache_predicting{cache="quiet", instance="a"}'
        values: 1x90
      - series: 'checache_predicted_requests_total{cache="quiet", instance="a"}'
        values: 0+10x90
    alert_rule_test:
      - {alertname: ChecacheFixedPolicyLeavesHits, eval_time: 50m, exp_alerts: []}
      - alertname: ChecacheFixedPolicyLeavesHits
        eval_time: 80m
        exp_alerts:
          - exp_labels: {cache: fixed, instance: a, severity: info}
            exp_annotations:
              summary: Another setting would let fixed on a hit on a further 10% of requests.
              description: Use the policy auto, or the best setting in checache_candidate_hit_ratio.

  - name: errors fire once they have lasted, unless they are few, and so does a hidden outage
    interval: 1m
    input_series:
      - series: 'proxy_responses_total{status="200", instance="down"}'
        values: 0+100x10 1075+75x19
      - series: 'proxy_responses_total{status="502", instance="down"}'
        values: 0x10 25+25x19
      - series: 'proxy_responses_total{status="200", instance="busy"}'
        values: 0+1000x30
      - series: 'proxy_responses_total{status="500", instance="busy"}'
        values: 0+10x30
      - series: 'proxy_responses_total{status="404", instance="busy"}'
        values: 0+500x30
      - series: 'proxy_responses_total{status="502", instance="quiet"}'
        values: 0x15 1x14
      - series: 'proxy_origin_up{instance="hidden"}'
        values: 1x10 0x19
      - series: 'proxy_origin_up{instance="brief"}'
        values: 1x18 0 0 1x9
    alert_rule_test:
      - {alertname: ChecacheProxyErrors, eval_time: 11m, exp_alerts: []}
      - alertname: ChecacheProxyErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: down, severity: critical}
            exp_annotations:
              summary: The proxy on down answers 25% of its requests with an error.
              description: proxy_origin_failures_total shows whether the origin is the cause, and how.
      - alertname: ChecacheProxyOriginDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: hidden, severity: warning}
            exp_annotations:
              summary: The origin of the proxy on hidden fails every request.
              description: Clients get stale copies where those are allowed, and errors elsewhere.
