# A pool of servers as a whole. A pool is all the servers of one scrape job.
groups:
  - name: pathgauge-pool
    rules:
      - record: job:pathgauge_servers:count
        expr: count by (job) (pathgauge_server_tests_limit)
      - record: job:pathgauge_server_tests:sum
        expr: sum by (job, outcome) (pathgauge_server_tests_total)
      - record: job:pathgauge_server_places_used:ratio
        expr: sum by (job) (pathgauge_server_tests_running) / sum by (job) (pathgauge_server_tests_limit)
      - record: job:pathgauge_server_load_bytes:rate5m
        expr: sum by (job, direction) (rate(pathgauge_server_load_bytes_total[5m]))
      - record: job:pathgauge_server_refusals:rate5m
        expr: sum by (job, cause) (rate(pathgauge_server_refusals_total[5m]))
      # 1 if the servers share the tests evenly.
      - record: job:pathgauge_busiest_server:ratio
        expr: >-
          max by (job) (sum by (job, instance) (increase(pathgauge_server_tests_total[1h])))
          / avg by (job) (sum by (job, instance) (increase(pathgauge_server_tests_total[1h])))
