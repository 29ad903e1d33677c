global:
  # Between capacity tests a scrape gets the last result, so this need not match min_interval_s.
  scrape_interval: 1m
  # Long enough for a 20 s test and then a latency run that waited for it.
  scrape_timeout: 45s
  evaluation_interval: 1m

rule_files: [alerts.yml, pool.yml]

scrape_configs:
  - job_name: pathgauge-capacity
    metrics_path: /probe
    params: {module: [capacity]}
    static_configs:
      - targets: [office]  # names in exporter.toml, not hosts
    relabel_configs: &through_the_exporter
      - {source_labels: [__address__], target_label: __param_target}
      - {source_labels: [__address__], target_label: instance}
      - {target_label: __address__, replacement: "127.0.0.1:9946"}

  - job_name: pathgauge-latency
    metrics_path: /probe
    params: {module: [latency]}
    static_configs:
      - targets: [office]
    relabel_configs: *through_the_exporter

  - job_name: pathgauge-dns
    metrics_path: /probe
    params: {module: [dns]}
    static_configs:
      - targets: [resolver]
    relabel_configs: *through_the_exporter

  - job_name: pathgauge-exporter
    static_configs:
      - targets: ["127.0.0.1:9946"]

  - job_name: pathgauge-server
    static_configs:
      - targets: ["127.0.0.1:9947"]
