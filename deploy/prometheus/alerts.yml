# The waits assume a capacity test an hour.
groups:
  - name: pathgauge
    rules:
      - alert: PathgaugeScrapeFailing
        expr: up{job=~"pathgauge-.+"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is down, or is not in the exporter's file."

      - alert: PathgaugeProbeFailing
        expr: probe_success{job=~"pathgauge-.+"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gives no figures. pathgauge_failure_info has the cause."

      # Lower bounds have another name, so a busy tester never passes for a slow path.
      - alert: PathgaugeCapacityFell
        expr: >-
          pathgauge_capacity_bytes_per_second
          / quantile_over_time(0.5, pathgauge_capacity_bytes_per_second[7d]) < 0.7
        for: 90m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} carries {{ $value | humanizePercentage }} of its usual rate
            {{ $labels.direction }}.

      - alert: PathgaugeCapacityUnknown
        expr: pathgauge_capacity_lower_bound_bytes_per_second
        for: 150m
        labels: {severity: info}
        annotations:
          summary: >-
            Tests do not fill {{ $labels.instance }} {{ $labels.direction }}.
            pathgauge_capacity_limit_info says why.

      - alert: PathgaugePacketLoss
        expr: avg_over_time(pathgauge_round_trip_loss_ratio[10m]) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses {{ $value | humanizePercentage }} of its probes."

      - alert: PathgaugeServerFull
        expr: >-
          sum by (job, instance) (increase(
            pathgauge_server_refusals_total{cause=~"max_tests|max_bandwidth|no_port"}[15m]
          )) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing tests for lack of room."
