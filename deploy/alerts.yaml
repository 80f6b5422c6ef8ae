# Prometheus alert rules. Scrape /metrics of every node under the job name "pfdf".
# Each alert's annotation `runbook` names the entry in pfdf's manual that says what to do.
# alerts_test.yaml tests each of them with promtool.
groups:
  - name: pfdf
    rules:
      - alert: PfdfDown
        expr: up{job="pfdf"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          runbook: docs/runbook.md#pfdfdown

      - alert: PfdfStoreUnavailable
        expr: pfdf_store_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its store. Writes are refused and nothing is delivered."
          runbook: docs/runbook.md#pfdfstoreunavailable

      - alert: PfdfDeliveriesStalled
        expr: max(pfdf_delivery_stalled and pfdf_store_up == 1) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Changes are waiting, and no SMF gets them. `pfdf status` says why."
          runbook: docs/runbook.md#pfdfdeliveriesstalled

      - alert: PfdfSubscriberBehind
        expr: max(pfdf_delivery_lag_seconds) > 60
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An SMF or the UDR has outdated PFDs, so traffic may be charged wrongly. `pfdf status` says which."
          runbook: docs/runbook.md#pfdfsubscriberbehind

      - alert: PfdfRefusingRequests
        expr: sum by (instance) (rate(pfdf_requests_total{status="503"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} answers 503: it is overloaded, or its store is full or away."
          runbook: docs/runbook.md#pfdfrefusingrequests

      - alert: PfdfSlowFetch
        expr: >
          histogram_quantile(0.99, sum by (instance, le)
          (rate(pfdf_request_duration_seconds_bucket{api="smf", operation=~"GET .*"}[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One Fetch in a hundred takes over 250 ms on {{ $labels.instance }}."
          runbook: docs/runbook.md#pfdfslowfetch

      - alert: PfdfPeerFailing
        expr: min by (peer) (pfdf_peer_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Calls to {{ $labels.peer }} fail. `pfdf status` has the error."
          runbook: docs/runbook.md#pfdfpeerfailing

      - alert: PfdfCatalogueShrank
        expr: max(pfdf_applications) < 0.5 * max(pfdf_applications offset 15m)
        labels: {severity: warning}
        annotations:
          summary: "More than half of the applications were removed within 15 minutes."
          runbook: docs/runbook.md#pfdfcatalogueshrank
