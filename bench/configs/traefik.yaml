# Both the static and the dynamic config. Traefik makes no request ids, so its X-Correlation-Id is a constant.
global: { checkNewVersion: false, sendAnonymousUsage: false }
entryPoints:
  http: { address: "@LISTEN@" }
  https: { address: "@SECURE@" }
providers: { file: { filename: traefik.yaml, watch: false } }
@LOGGED@accessLog: { filePath: "@LOG@", bufferingSize: 1000 }

http:
  routers:
    plain: { rule: "PathPrefix(`/`)", entryPoints: [http], service: app, middlewares: [headers] }
    secure: { rule: "PathPrefix(`/`)", entryPoints: [https], service: app, middlewares: [headers], tls: {} }
  middlewares:
    headers:
      headers:
        customRequestHeaders: { X-Forwarded-By: Traefik }
        customResponseHeaders:
          X-Content-Type-Options: nosniff
          X-Frame-Options: DENY
          X-XSS-Protection: 1; mode=block
          Referrer-Policy: strict-origin-when-cross-origin
          X-Correlation-Id: 00000000-0000-0000-0000-000000000000
  services:
    app: { loadBalancer: { servers: [{ url: "http://@BACKEND@" }] } }
tls:
  options: { default: { disableSessionTickets: true } }
  stores: { default: { defaultCertificate: { certFile: "@CERT@", keyFile: "@KEY@" } } }
