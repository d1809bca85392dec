# Prometheus's alert rules. They expect the labels `job="cuttle"`, `component` and `pod`, which the chart's
# PodMonitor sets. Those on the cluster drop `pod`, so that a change of the leading monitor does not reset them.
groups:
  - name: cuttle-data
    rules:
      - alert: CuttleNoQuorum
        expr: count by (namespace) (up{job="cuttle", component="mon"}) unless on (namespace) (cuttle_mon_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No monitor leads a quorum
          description: Volumes cannot be attached, and the next OSD failure stops I/O. Start the monitors that are down.
      - alert: CuttleNoMetadataServer
        expr: count by (namespace) (up{job="cuttle", component="mds"}) unless on (namespace) (cuttle_ready{component="mds"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No metadata server is ready
          description: Shared filesystems and the drive wait. See the logs of the metadata servers.
      - alert: CuttleError
        expr: max by (namespace, code) (cuttle_cluster_warnings{severity="error"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some data cannot be read or written: {{ $labels.code }}"
          description: "`cuttle status` names what is affected, and the remedy."
      - alert: CuttleWarning
        expr: max by (namespace, code) (cuttle_cluster_warnings{severity="warning", code!~"OsdDown|Maintenance"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The cluster needs attention: {{ $labels.code }}"
          description: "`cuttle status` names what is affected, and the remedy."
      - alert: CuttleOsdDown
        expr: max by (namespace, osd, host) (cuttle_cluster_osd_up) == 0 unless on (namespace) cuttle_cluster_warnings{code="Maintenance"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: osd.{{ $labels.osd }} on {{ $labels.host }} is down
          description: Start it, replace its disk, or remove it with `cuttle osd remove {{ $labels.osd }}`.
      - alert: CuttlePoolFillingUp
        expr: >-
          predict_linear(max by (namespace, pool) (cuttle_pool_available_bytes)[6h:5m], 2 * 86400) < 0
          and max by (namespace, pool) (cuttle_pool_available_bytes) < max by (namespace, pool) (cuttle_pool_used_bytes)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} will be full within two days
          description: It is over half full, and growing. Add OSDs, raise its quota, or delete data.
      - alert: CuttleSlowWrites
        expr: histogram_quantile(0.99, sum by (namespace, osd, le) (rate(cuttle_osd_request_duration_seconds_bucket{operation="write"}[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One write in a hundred to osd.{{ $labels.osd }} takes over a second
          description: A write waits for every copy. Look for an overload with `cuttle top`, and for a slow disk with `cuttle doctor`.

  - name: cuttle-daemons
    rules:
      - alert: CuttleDaemonDown
        expr: up{job="cuttle"} == 0 or cuttle_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} does not answer, or is not ready"
          description: See its events and its log.
      - alert: CuttleDaemonRestarting
        expr: changes(process_start_time_seconds{job="cuttle"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} keeps restarting"
          description: See the log of its previous run, and whether it ran out of memory.
      - alert: CuttleCertificateExpiring
        expr: min by (namespace, component) (cuttle_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The certificate of {{ $labels.component }} expires within two weeks
          description: See the operator's log. Without Kubernetes, run `cuttle certificate issue`.
      - alert: CuttleGatewayErrors
        expr: >-
          sum by (namespace, front) (rate(cuttle_gateway_requests_total{status="5xx"}[5m]))
          / sum by (namespace, front) (rate(cuttle_gateway_requests_total[5m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of requests to {{ $labels.front }} fail
          description: See `cuttle status` and the gateways' logs. Uploads over a quota count too.
      - alert: CuttlePasswordGuessing
        expr: sum by (namespace) (rate(cuttle_auth_password_checks_total{result=~"wrong|throttled"}[5m])) > 0.5
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Over 30 passwords a minute are refused
          description: The auth daemons' logs name the users and addresses.
