# For a job named covey that scrapes /-/metrics on the admin port of every node of one cluster.
groups:
  - name: covey
    rules:
      - alert: CoveyNodeDown
        expr: up{job="covey"} == 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not answer its scrape." }
      - alert: CoveyNoQuorum
        expr: max by (job) (covey_cluster_has_leader) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "No node has a leader. Traffic goes on, and config changes are refused." }
      - alert: CoveyNodeCutOff
        expr: covey_cluster_members_alive < covey_cluster_members
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not hear every member." }
      - alert: CoveyNodeBehind
        expr: covey_config_revision < on (job) group_left max by (job) (covey_cluster_revision offset 1m)
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} serves an old revision. `covey status` says why." }
      - alert: CoveyBackendDown
        expr: >-
          max by (job, upstream, target) (covey_target_healthy) == 0
          unless on (job, upstream, target) covey_target_trouble_since_seconds{state="draining"}
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "No node can use {{ $labels.target }} of {{ $labels.upstream }}." }
      - alert: CoveyBackendUnreachableFromNode
        expr: >-
          covey_target_healthy == 0
          and on (job, upstream, target) max by (job, upstream, target) (covey_target_healthy) == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot use {{ $labels.target }}, which other nodes can." }
      - alert: CoveyUpstreamDown
        expr: max by (job, upstream) (covey_target_healthy) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.upstream }} has no healthy target on any node." }
      - alert: CoveyErrors
        expr: >-
          sum by (job, route) (rate(covey_requests_total{status=~"5.."}[5m]))
          / sum by (job, route) (rate(covey_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "More than 5% of the requests for {{ $labels.route }} get a 5xx." }
      - alert: CoveyConnectionsRefused
        expr: rate(covey_connections_refused_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} turns connections away at {{ $labels.reason }}." }
      - alert: CoveyDiscoveryFailing
        expr: max by (job, instance, upstream) (covey_discovery_failing) == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} uses the last known targets of {{ $labels.upstream }}." }
      - alert: CoveyCertificateExpires
        expr: covey_certificate_expiry_seconds - time() < 14 * 86400
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.file }} on {{ $labels.instance }} expires within two weeks." }
