# For `promtool test rules`: each alert fires on the table `bad`, in time, and on no other.
rule_files: [../../userspace/daemon/dist/atomik-alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'atomik_replication_up{table="bad"}', values: 1 0 0 0 0}
      - {series: 'atomik_replication_up{table="brief"}', values: 1 0 1 0 1}
      - {series: 'atomik_replication_distance_contexts{table="bad"}', values: 0 0 3 3 3}
      - {series: 'atomik_replication_distance_contexts{table="brief"}', values: 0 3 0 3 0}
      - {series: 'atomik_replication_agreement_age_seconds{table="bad"}', values: 130+60x4}
      - {series: 'atomik_replication_agreement_age_seconds{table="brief"}', values: 1 61 2 62 1}
      - {series: 'atomik_replication_repairs_total{table="bad"}', values: 0 0 0 2 2}
      - {series: 'atomik_replication_repairs_total{table="restarted"}', values: 5 5 0 0 0}
    alert_rule_test:
      - {eval_time: 2m, alertname: AtomikNotInStep}
      - {eval_time: 2m, alertname: AtomikNodesDisagree}
      - {eval_time: 2m, alertname: AtomikNoAgreement}
      - {eval_time: 2m, alertname: AtomikNatsLostMessages}
      - eval_time: 3m
        alertname: AtomikNotInStep
        exp_alerts:
          - exp_labels: {severity: warning, table: bad}
            exp_annotations: {summary: "Table bad is not in step. `atomik list` says why."}
      - eval_time: 3m
        alertname: AtomikNodesDisagree
        exp_alerts:
          - exp_labels: {severity: critical, table: bad}
            exp_annotations: {summary: "Table bad differs from another node's in about 3 contexts."}
      - eval_time: 3m
        alertname: AtomikNoAgreement
        exp_alerts:
          - exp_labels: {severity: critical, table: bad}
            exp_annotations: {summary: No check has confirmed table bad for five minutes.}
      - eval_time: 3m
        alertname: AtomikNatsLostMessages
        exp_alerts:
          - exp_labels: {severity: warning, table: bad}
            exp_annotations: {summary: "NATS lost messages of table bad, and they were sent again."}
