static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: @LISTEN_PORT@ } }
      filter_chains:
        - filters: &filters
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: http
                # This adds X-Forwarded-For and X-Forwarded-Proto.
                use_remote_address: true
@LOGGED@                access_log:
@LOGGED@                  - typed_config: { "@type": type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog, path: "@LOG@" }
                http_filters:
                  - name: router
                    typed_config: { "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router, suppress_envoy_headers: true }
                route_config:
                  virtual_hosts: [{ name: all, domains: ["*"], routes: [{ match: { prefix: / }, route: { cluster: app, append_x_forwarded_host: true } }] }]
                  request_headers_to_add:
                    - header: { key: X-Forwarded-By, value: Envoy }
                  response_headers_to_add:
                    - header: { key: X-Content-Type-Options, value: nosniff }
                    - header: { key: X-Frame-Options, value: DENY }
                    - header: { key: X-XSS-Protection, value: 1; mode=block }
                    - header: { key: Referrer-Policy, value: strict-origin-when-cross-origin }
                    - header: { key: X-Correlation-Id, value: "%REQ(x-request-id)%" }
    - address: { socket_address: { address: 127.0.0.1, port_value: @SECURE_PORT@ } }
      filter_chains:
        - filters: *filters
          transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              disable_stateless_session_resumption: true
              disable_stateful_session_resumption: true
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates: [{ certificate_chain: { filename: "@CERT@" }, private_key: { filename: "@KEY@" } }]
  clusters:
    - name: app
      load_assignment:
        cluster_name: app
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: @BACKEND_PORT@ } } } }] }]
