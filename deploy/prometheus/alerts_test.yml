# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a dead exporter alerts, and other people's jobs do not
    interval: 1m
    input_series:
      - {series: 'up{job="pathgauge-exporter", instance="a"}', values: 1 0x10}
      - {series: 'up{job="node", instance="a"}', values: 0x11}
    alert_rule_test:
      - {eval_time: 4m, alertname: PathgaugeScrapeFailing}
      - eval_time: 7m
        alertname: PathgaugeScrapeFailing
        exp_alerts:
          - exp_labels: {job: pathgauge-exporter, instance: a, severity: warning}
            exp_annotations: {summary: "a is down, or is not in the exporter's file."}

  - name: a lasting failure alerts, and a first test that is pending does not
    interval: 1m
    input_series:
      - {series: 'probe_success{job="pathgauge-capacity", instance="dead"}', values: 0x20}
      - {series: 'probe_success{job="pathgauge-capacity", instance="new"}', values: 0 0 1x18}
    alert_rule_test:
      - {eval_time: 1m, alertname: PathgaugeProbeFailing}
      - eval_time: 16m
        alertname: PathgaugeProbeFailing
        exp_alerts:
          - exp_labels: {job: pathgauge-capacity, instance: dead, severity: warning}
            exp_annotations:
              summary: dead gives no figures. pathgauge_failure_info has the cause.

  - name: two slow tests alert as a fall, and neither one slow test nor a lower bound does
    interval: 1m
    input_series:
      - series: pathgauge_capacity_bytes_per_second{instance="fell", direction="down"}
        values: 1000x300 500x200
      - series: pathgauge_capacity_bytes_per_second{instance="once", direction="down"}
        values: 1000x300 500x60 1000x140
      - series: pathgauge_capacity_bytes_per_second{instance="busy", direction="down"}
        values: 1000x300 stale
      - series: pathgauge_capacity_lower_bound_bytes_per_second{instance="busy", direction="down"}
        values: _x301 500x200
    alert_rule_test:
      - {eval_time: 360m, alertname: PathgaugeCapacityFell}
      - eval_time: 400m
        alertname: PathgaugeCapacityFell
        exp_alerts:
          - exp_labels: {instance: fell, direction: down, severity: warning}
            exp_annotations: {summary: fell carries 50% of its usual rate down.}
      - {eval_time: 400m, alertname: PathgaugeCapacityUnknown}
      - eval_time: 460m
        alertname: PathgaugeCapacityUnknown
        exp_alerts:
          - exp_labels: {instance: busy, direction: down, severity: info}
            exp_annotations:
              summary: Tests do not fill busy down. pathgauge_capacity_limit_info says why.

  - name: steady loss alerts, and one bad minute does not
    interval: 1m
    input_series:
      - {series: 'pathgauge_round_trip_loss_ratio{instance="lossy"}', values: 0.05+0x30}
      - {series: 'pathgauge_round_trip_loss_ratio{instance="blip"}', values: 0x5 0.1 0x24}
    alert_rule_test:
      - eval_time: 16m
        alertname: PathgaugePacketLoss
        exp_alerts:
          - exp_labels: {instance: lossy, severity: warning}
            exp_annotations: {summary: lossy loses 5% of its probes.}

  - name: lasting refusals for room alert, and neither one burst nor a client's wrong clock does
    interval: 1m
    input_series:
      - series: pathgauge_server_refusals_total{job="s", instance="full", cause="max_bandwidth"}
        values: 0+1x40
      - series: pathgauge_server_refusals_total{job="s", instance="burst", cause="max_tests"}
        values: 0 0 50x38
      - series: pathgauge_server_refusals_total{job="s", instance="skew", cause="clock_skew"}
        values: 0+1x40
    alert_rule_test:
      - eval_time: 35m
        alertname: PathgaugeServerFull
        exp_alerts:
          - exp_labels: {job: s, instance: full, severity: warning}
            exp_annotations: {summary: full keeps refusing tests for lack of room.}
