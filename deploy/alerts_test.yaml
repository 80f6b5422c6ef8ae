# promtool test rules deploy/alerts_test.yaml
# Node "bad" gets each fault from minute 20 on. Node "good" never has one.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="pfdf", instance="good"}', values: 1x45}
      - {series: 'up{job="pfdf", instance="bad"}', values: 1x19 0x25}
      - {series: 'pfdf_store_up{instance="good"}', values: 1x45}
      - {series: 'pfdf_store_up{instance="bad"}', values: 1x19 0x25}
      - {series: 'pfdf_delivery_stalled{instance="good"}', values: 0x29 1x15}
      - {series: 'pfdf_delivery_stalled{instance="bad"}', values: 0x19 1x25}
      - {series: 'pfdf_delivery_lag_seconds{instance="good"}', values: 0x19 60+60x25}
      - {series: 'pfdf_requests_total{instance="good", status="200"}', values: 0+100x45}
      - {series: 'pfdf_requests_total{instance="bad", status="503"}', values: 0x19 0+100x25}
      - {series: 'pfdf_request_duration_seconds_bucket{instance="bad", api="smf", operation="GET /applications", le="0.25"}', values: 0+100x19 1900x25}
      - {series: 'pfdf_request_duration_seconds_bucket{instance="bad", api="smf", operation="GET /applications", le="1.0"}', values: 0+100x45}
      - {series: 'pfdf_request_duration_seconds_bucket{instance="bad", api="smf", operation="GET /applications", le="+Inf"}', values: 0+100x45}
      - {series: 'pfdf_peer_up{instance="good", peer="NRF"}', values: 1x45}
      - {series: 'pfdf_peer_up{instance="good", peer="UDR"}', values: 1x19 0x25}
      - {series: 'pfdf_applications{instance="good"}', values: 1000x19 600x9 200x15}
    promql_expr_test:
      - expr: count(ALERTS) or vector(0)
        eval_time: 19m
        exp_samples: [{labels: "{}", value: 0}]
      # A node that has lost its store says nothing about deliveries, and 60% of the catalogue is still there.
      - expr: count(ALERTS{alertname=~"PfdfDeliveriesStalled|PfdfCatalogueShrank"}) or vector(0)
        eval_time: 28m
        exp_samples: [{labels: "{}", value: 0}]
      - expr: count by (alertname, instance, peer) (ALERTS{alertstate="firing"})
        eval_time: 34m
        exp_samples:
          - {labels: '{alertname="PfdfDown", instance="bad"}', value: 1}
          - {labels: '{alertname="PfdfStoreUnavailable", instance="bad"}', value: 1}
          - {labels: '{alertname="PfdfDeliveriesStalled"}', value: 1}
          - {labels: '{alertname="PfdfSubscriberBehind"}', value: 1}
          - {labels: '{alertname="PfdfRefusingRequests", instance="bad"}', value: 1}
          - {labels: '{alertname="PfdfSlowFetch", instance="bad"}', value: 1}
          - {labels: '{alertname="PfdfPeerFailing", peer="UDR"}', value: 1}
          - {labels: '{alertname="PfdfCatalogueShrank"}', value: 1}
