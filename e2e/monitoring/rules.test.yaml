# For `promtool test rules`. Each alert fires on its trouble, and stays quiet on what only looks like it.
rule_files: [../../charts/cuttle/monitoring/rules.yaml]
tests:
  - name: the quorum outlives one monitor, but not two
    interval: 1m
    input_series:
      - {series: 'up{job="cuttle", component="mon", pod="a"}', values: 1x4 0x20}
      - {series: 'up{job="cuttle", component="mon", pod="b"}', values: 1x24}
      - {series: 'cuttle_mon_leader{pod="a"}', values: 1x4 stale}
      - {series: 'cuttle_mon_leader{pod="b"}', values: 0x4 1x4 0x14}
    alert_rule_test:
      - {eval_time: 8m, alertname: CuttleNoQuorum}
      - eval_time: 12m
        alertname: CuttleNoQuorum
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No monitor leads a quorum
              description: Volumes cannot be attached, and the next OSD failure stops I/O. Start the monitors that are down.
      - {eval_time: 12m, alertname: CuttleDaemonDown}
      - eval_time: 16m
        alertname: CuttleDaemonDown
        exp_alerts:
          - exp_labels: {severity: warning, job: cuttle, component: mon, pod: a}
            exp_annotations: {summary: "a does not answer, or is not ready", description: See its events and its log.}

  - name: an operator without a cluster raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="cuttle", component="operator"}', values: 1x120}
      - {series: 'cuttle_ready{job="cuttle", component="operator"}', values: 1x120}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2h}

  - name: one metadata server is enough
    interval: 1m
    input_series:
      - {series: 'up{job="cuttle", component="mds", pod="a"}', values: 0x12}
      - {series: 'up{job="cuttle", component="mds", pod="b"}', values: 1x12}
      - {series: 'cuttle_ready{component="mds", pod="b"}', values: 1x5 0x6}
    promql_expr_test:
      - {expr: &mds 'count(ALERTS{alertname="CuttleNoMetadataServer", alertstate="firing"})', eval_time: 5m}
      - {expr: *mds, eval_time: 9m, exp_samples: [{value: 1}]}

  - name: errors fire soon, and a warning's time runs on under a new leader
    interval: 1m
    input_series:
      - {series: 'cuttle_cluster_warnings{pod="a", code="PgUnavailable", severity="error"}', values: 1x3 stale}
      - {series: 'cuttle_cluster_warnings{pod="a", code="PgDegraded", severity="warning"}', values: 1x9 stale}
      - {series: 'cuttle_cluster_warnings{pod="b", code="PgDegraded", severity="warning"}', values: _x10 1x10}
      - {series: 'cuttle_cluster_warnings{pod="b", code="Maintenance", severity="warning"}', values: 1x20}
    alert_rule_test:
      - eval_time: 2m
        alertname: CuttleError
        exp_alerts:
          - exp_labels: {severity: critical, code: PgUnavailable}
            exp_annotations:
              summary: "Some data cannot be read or written: PgUnavailable"
              description: &status "`cuttle status` names what is affected, and the remedy."
      - {eval_time: 6m, alertname: CuttleError}
      - {eval_time: 14m, alertname: CuttleWarning}
      - eval_time: 16m
        alertname: CuttleWarning
        exp_alerts:
          - exp_labels: {severity: warning, code: PgDegraded}
            exp_annotations: {summary: "The cluster needs attention: PgDegraded", description: *status}

  - name: an OSD may be down during maintenance
    interval: 1m
    input_series:
      - {series: 'cuttle_cluster_osd_up{osd="0", host="a"}', values: 1x20}
      - {series: 'cuttle_cluster_osd_up{osd="1", host="b"}', values: 0x20}
      - {series: 'cuttle_cluster_warnings{code="Maintenance", severity="warning"}', values: 1x9 stale}
    alert_rule_test:
      - {eval_time: 9m, alertname: CuttleOsdDown}
      - eval_time: 16m
        alertname: CuttleOsdDown
        exp_alerts:
          - exp_labels: {severity: warning, osd: "1", host: b}
            exp_annotations:
              summary: osd.1 on b is down
              description: Start it, replace its disk, or remove it with `cuttle osd remove 1`.

  - name: only a pool that is both growing and half full is filling up
    interval: 1m
    input_series:
      - {series: 'cuttle_pool_available_bytes{pool="growing"}', values: 1000-1x180}
      - {series: 'cuttle_pool_used_bytes{pool="growing"}', values: 2000+1x180}
      - {series: 'cuttle_pool_available_bytes{pool="new"}', values: 1000-1x180}
      - {series: 'cuttle_pool_used_bytes{pool="new"}', values: 0+1x180}
      - {series: 'cuttle_pool_available_bytes{pool="still"}', values: 1000x180}
      - {series: 'cuttle_pool_used_bytes{pool="still"}', values: 2000x180}
    promql_expr_test:
      - expr: 'count by (pool) (ALERTS{alertname="CuttlePoolFillingUp", alertstate="firing"})'
        eval_time: 3h
        exp_samples: [{labels: '{pool="growing"}', value: 1}]

  - name: writes are slow on one OSD
    interval: 1m
    input_series:
      - {series: 'cuttle_osd_request_duration_seconds_bucket{osd="0", operation="write", le="1"}', values: 0+999x20}
      - {series: 'cuttle_osd_request_duration_seconds_bucket{osd="0", operation="write", le="2.5"}', values: 0+1000x20}
      - {series: 'cuttle_osd_request_duration_seconds_bucket{osd="0", operation="write", le="+Inf"}', values: 0+1000x20}
      - {series: 'cuttle_osd_request_duration_seconds_bucket{osd="1", operation="write", le="1"}', values: 0+900x20}
      - {series: 'cuttle_osd_request_duration_seconds_bucket{osd="1", operation="write", le="2.5"}', values: 0+1000x20}
      - {series: 'cuttle_osd_request_duration_seconds_bucket{osd="1", operation="write", le="+Inf"}', values: 0+1000x20}
    promql_expr_test:
      - expr: 'count by (osd) (ALERTS{alertname="CuttleSlowWrites", alertstate="firing"})'
        eval_time: 20m
        exp_samples: [{labels: '{osd="1"}', value: 1}]

  - name: one restart is not a loop
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="cuttle", pod="once"}', values: 1x4 300x5}
      - {series: 'process_start_time_seconds{job="cuttle", pod="looping"}', values: 0+60x10}
      - {series: 'process_start_time_seconds{job="other", pod="foreign"}', values: 0+60x10}
    promql_expr_test:
      - expr: 'count by (pod) (ALERTS{alertname="CuttleDaemonRestarting", alertstate="firing"})'
        eval_time: 10m
        exp_samples: [{labels: '{pod="looping"}', value: 1}]

  - name: a certificate has ten days left
    interval: 1m
    input_series:
      - {series: 'cuttle_certificate_expiry_timestamp_seconds{component="osd"}', values: 864000x70}
      - {series: 'cuttle_certificate_expiry_timestamp_seconds{component="mon"}', values: 8640000x70}
    promql_expr_test:
      - expr: 'count by (component) (ALERTS{alertname="CuttleCertificateExpiring", alertstate="firing"})'
        eval_time: 70m
        exp_samples: [{labels: '{component="osd"}', value: 1}]

  - name: a front end fails, one refuses, and one is idle
    interval: 1m
    input_series:
      - {series: 'cuttle_gateway_requests_total{front="s3", status="2xx"}', values: 0+90x20}
      - {series: 'cuttle_gateway_requests_total{front="s3", status="5xx"}', values: 0+10x20}
      - {series: 'cuttle_gateway_requests_total{front="web", status="4xx"}', values: 0+90x20}
      - {series: 'cuttle_gateway_requests_total{front="web", status="5xx"}', values: 0+1x20}
      - {series: 'cuttle_gateway_requests_total{front="webdav", status="5xx"}', values: 7x20}
    promql_expr_test:
      - expr: 'count by (front) (ALERTS{alertname="CuttleGatewayErrors", alertstate="firing"})'
        eval_time: 20m
        exp_samples: [{labels: '{front="s3"}', value: 1}]

  - name: throttled guesses count, and right passwords do not
    interval: 1m
    input_series:
      - {series: 'cuttle_auth_password_checks_total{result="right"}', values: 0+600x45}
      - {series: 'cuttle_auth_password_checks_total{result="wrong"}', values: 0+5x45}
      - {series: 'cuttle_auth_password_checks_total{result="throttled"}', values: 0x20 0+60x24}
    promql_expr_test:
      - {expr: &guessing 'count(ALERTS{alertname="CuttlePasswordGuessing", alertstate="firing"})', eval_time: 20m}
      - {expr: *guessing, eval_time: 45m, exp_samples: [{value: 1}]}
