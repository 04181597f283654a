# promtool test rules alerts-test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a drained target and steady changes are no trouble
    interval: 1m
    input_series:
      - { series: 'covey_target_healthy{job="covey",instance="a",upstream="u",target="t"}', values: 0+0x20 }
      - { series: 'covey_target_healthy{job="covey",instance="a",upstream="u",target="other"}', values: 1+0x20 }
      - { series: 'covey_target_trouble_since_seconds{job="covey",instance="a",upstream="u",target="t",state="draining"}', values: 1+0x20 }
      - { series: 'covey_config_revision{job="covey",instance="a"}', values: 1+5x20 }
      - { series: 'covey_cluster_revision{job="covey",instance="a"}', values: 2+5x20 }
      - { series: 'covey_cluster_has_leader{job="covey",instance="a"}', values: 1+0x20 }
      - { series: 'covey_cluster_has_leader{job="covey",instance="b"}', values: 0+0x20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - name: one node has a bad link
    interval: 1m
    input_series:
      - { series: 'covey_target_healthy{job="covey",instance="a",upstream="u",target="t"}', values: 0+0x20 }
      - { series: 'covey_target_healthy{job="covey",instance="b",upstream="u",target="t"}', values: 1+0x20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="CoveyBackendUnreachableFromNode"}', value: 1 }
  - name: the only backend is down
    interval: 1m
    input_series:
      - { series: 'covey_target_healthy{job="covey",instance="a",upstream="u",target="t"}', values: 0+0x20 }
      - { series: 'covey_target_healthy{job="covey",instance="b",upstream="u",target="t"}', values: 0+0x20 }
      - { series: 'covey_requests_total{job="covey",instance="a",route="r",status="503"}', values: 0+60x20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="CoveyBackendDown"}', value: 1 }
          - { labels: '{alertname="CoveyErrors"}', value: 1 }
          - { labels: '{alertname="CoveyUpstreamDown"}', value: 1 }
  - name: the quorum is lost
    interval: 1m
    input_series:
      - { series: 'up{job="covey",instance="b"}', values: 0+0x20 }
      - { series: 'covey_cluster_has_leader{job="covey",instance="a"}', values: 0+0x20 }
      - { series: 'covey_cluster_members{job="covey",instance="a"}', values: 3+0x20 }
      - { series: 'covey_cluster_members_alive{job="covey",instance="a"}', values: 1+0x20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="CoveyNoQuorum"}', value: 1 }
          - { labels: '{alertname="CoveyNodeCutOff"}', value: 1 }
          - { labels: '{alertname="CoveyNodeDown"}', value: 1 }
  - name: one node has troubles of its own
    interval: 1m
    input_series:
      - { series: 'covey_config_revision{job="covey",instance="a"}', values: 1+0x20 }
      - { series: 'covey_cluster_revision{job="covey",instance="b"}', values: 2+0x20 }
      - { series: 'covey_connections_refused_total{job="covey",instance="a"}', values: 0+1x20 }
      - { series: 'covey_discovery_failing{job="covey",instance="a"}', values: 1+0x20 }
      - { series: 'covey_certificate_expiry_seconds{job="covey",instance="a"}', values: 86400+0x20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="CoveyCertificateExpires"}', value: 1 }
          - { labels: '{alertname="CoveyConnectionsRefused"}', value: 1 }
          - { labels: '{alertname="CoveyDiscoveryFailing"}', value: 1 }
          - { labels: '{alertname="CoveyNodeBehind"}', value: 1 }
