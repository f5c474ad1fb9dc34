# Alert rules for Prometheus. Name this file under `rule_files`.
groups:
  - name: atomik
    rules:
      - alert: AtomikNotInStep
        expr: atomik_replication_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Table {{ $labels.table }} is not in step. `atomik list` says why."
      - alert: AtomikNodesDisagree
        expr: atomik_replication_distance_contexts > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Table {{ $labels.table }} differs from another node's in about {{ $value }} contexts."
      - alert: AtomikNoAgreement
        expr: atomik_replication_agreement_age_seconds > 300
        labels: {severity: critical}
        annotations:
          summary: "No check has confirmed table {{ $labels.table }} for five minutes."
      - alert: AtomikNatsLostMessages
        expr: increase(atomik_replication_repairs_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "NATS lost messages of table {{ $labels.table }}, and they were sent again."
