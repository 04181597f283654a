openapi: 3.1.0
info:
  title: Covey admin API
  version: "1"
  description: Fields are only ever added. Every property is present, unless its object lists those that are required.
security: [{ token: [] }, {}]
paths:
  /:
    get:
      summary: The dashboard
      security: []
      responses:
        "200": { $ref: "#/components/responses/File" }
        default: { $ref: "#/components/responses/Error" }
  /dashboard/{file}:
    get:
      summary: Its scripts and its style
      security: []
      parameters:
        - { name: file, in: path, required: true, schema: { type: string } }
      responses:
        "200": { $ref: "#/components/responses/File" }
        default: { $ref: "#/components/responses/Error" }
  /-/health:
    get:
      summary: 200 while the process runs
      security: []
      responses:
        "200": { $ref: "#/components/responses/Page" }
        default: { $ref: "#/components/responses/Error" }
  /-/ready:
    get:
      summary: 200 while the node serves a revision and is neither stopping nor removed; else 503 with the same page
      security: []
      responses:
        "200": { $ref: "#/components/responses/Page" }
        "503": { $ref: "#/components/responses/Page" }
        default: { $ref: "#/components/responses/Error" }
  /-/metrics:
    get:
      summary: This node's metrics, for Prometheus
      responses:
        "200": { $ref: "#/components/responses/Text" }
        default: { $ref: "#/components/responses/Error" }
  /-/version:
    get:
      summary: The build
      responses:
        "200": { $ref: "#/components/responses/Page" }
        default: { $ref: "#/components/responses/Error" }
  /admin/openapi.yaml:
    get:
      summary: This description
      responses:
        "200": { $ref: "#/components/responses/Text" }
        default: { $ref: "#/components/responses/Error" }
  /admin/cluster:
    get:
      summary: The leader and each node. It needs no quorum
      responses:
        "200": { $ref: "#/components/responses/Cluster" }
        default: { $ref: "#/components/responses/Error" }
  /admin/upstreams:
    get:
      summary: Each target, as each node sees it. It needs no quorum
      responses:
        "200": { $ref: "#/components/responses/Upstreams" }
        default: { $ref: "#/components/responses/Error" }
  /admin/overview:
    get:
      summary: Each node's account of itself, and the last two minutes of traffic. It needs no quorum
      parameters:
        - { name: routes, in: query, description: Only routes whose ids contain this, schema: { type: string } }
      responses:
        "200": { $ref: "#/components/responses/Overview" }
        default: { $ref: "#/components/responses/Error" }
  /admin/route-test:
    post:
      summary: Which route a request would take on this node
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Probe" } } } }
      responses:
        "200": { $ref: "#/components/responses/RouteTest" }
        default: { $ref: "#/components/responses/Error" }
  /admin/stats/routes:
    get:
      summary: This node's route cache
      responses:
        "200": { $ref: "#/components/responses/RouteStats" }
        default: { $ref: "#/components/responses/Error" }
  /admin/config:
    get:
      summary: The config as KDL, with secrets hidden and the revision as its ETag
      parameters:
        - { $ref: "#/components/parameters/Stale" }
      responses:
        "200": { $ref: "#/components/responses/Text" }
        default: { $ref: "#/components/responses/Error" }
    put:
      summary: Replace the config
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
      requestBody: { $ref: "#/components/requestBodies/Text" }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
  /admin/config/{kind}/{id}:
    parameters:
      - { name: kind, in: path, required: true, schema: { enum: [listener, agent, filter, route, upstream] } }
      - { name: id, in: path, required: true, schema: { type: string } }
    get:
      summary: One entry as KDL
      parameters:
        - { $ref: "#/components/parameters/Stale" }
      responses:
        "200": { $ref: "#/components/responses/Text" }
        default: { $ref: "#/components/responses/Error" }
    put:
      summary: Add or replace one entry, and leave the others be
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
      requestBody: { $ref: "#/components/requestBodies/Text" }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
    delete:
      summary: Remove one entry
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
  /admin/plan:
    post:
      summary: What a config would change
      parameters:
        - { $ref: "#/components/parameters/Stale" }
      requestBody: { $ref: "#/components/requestBodies/Text" }
      responses:
        "200": { $ref: "#/components/responses/Plan" }
        default: { $ref: "#/components/responses/Error" }
  /admin/history:
    get:
      summary: Past revisions, the newest first
      parameters:
        - { $ref: "#/components/parameters/Stale" }
        - { name: limit, in: query, description: 20 by default, schema: { type: integer } }
        - { name: changes, in: query, description: At most so many of each revision, schema: { type: integer } }
        - { name: diff, in: query, description: With the lines that changed, schema: { type: boolean } }
      responses:
        "200": { $ref: "#/components/responses/History" }
        default: { $ref: "#/components/responses/Error" }
  /admin/rollback:
    post:
      summary: Make an earlier config the newest revision, by default the last that differs
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
      requestBody: { content: { application/json: { schema: { type: object, properties: { revision: { type: integer } } } } } }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
  /admin/targets/drain:
    post:
      summary: Send a target no new requests
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
      requestBody: { $ref: "#/components/requestBodies/Target" }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
  /admin/targets/enable:
    post:
      summary: Undo a drain
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
      requestBody: { $ref: "#/components/requestBodies/Target" }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
  /admin/members/{name}:
    parameters:
      - { name: name, in: path, required: true, schema: { type: string } }
    delete:
      summary: Remove a member for good, by its name or id
      responses:
        "200": { $ref: "#/components/responses/Cluster" }
        default: { $ref: "#/components/responses/Error" }
  /admin/leader/transfer:
    post:
      summary: Make another voter the leader
      requestBody: { content: { application/json: { schema: { type: object, properties: { to: { type: string } } } } } }
      responses:
        "200": { $ref: "#/components/responses/Cluster" }
        default: { $ref: "#/components/responses/Error" }
  /admin/snapshot:
    get:
      summary: A snapshot file, secrets included. It needs the full token and no quorum
      responses:
        "200": { $ref: "#/components/responses/Text" }
        default: { $ref: "#/components/responses/Error" }
    put:
      summary: Fill the cluster from a snapshot file
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
        - { name: force, in: query, description: Even if it has a config, schema: { type: boolean } }
      requestBody: { $ref: "#/components/requestBodies/Text" }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
  /admin/cookie-key/rotate:
    post:
      summary: Replace the key of sticky cookies
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IdempotencyKey" }
      responses:
        "200": { $ref: "#/components/responses/Applied" }
        default: { $ref: "#/components/responses/Error" }
components:
  securitySchemes:
    token: { type: http, scheme: bearer }
  parameters:
    IfMatch: { name: If-Match, in: header, description: Only on top of this revision, schema: { type: string } }
    IdempotencyKey: { name: Idempotency-Key, in: header, description: A repeat takes no further effect, schema: { type: string } }
    Stale: { name: stale, in: query, description: From this node's copy without asking the leader, schema: { type: boolean } }
  requestBodies:
    Text: { required: true, content: { text/plain: { schema: { type: string } } } }
    Target: { content: { application/json: { schema: { type: object, properties: { upstream: { type: string }, address: { type: string } } } } } }
  responses:
    Text: { description: Text, content: { text/plain: { schema: { type: string } } } }
    File: { description: For a browser, content: { text/html: { schema: { type: string } }, text/css: { schema: { type: string } }, text/javascript: { schema: { type: string } } } }
    Overview:
      description: What the dashboard shows
      content: { application/json: { schema: { $ref: "#/components/schemas/Overview" } } }
    RouteTest:
      description: The route, and what became of each
      content: { application/json: { schema: { $ref: "#/components/schemas/RouteTest" } } }
    Page:
      description: A few facts for people
      content: { application/json: { schema: { type: object, additionalProperties: { type: [string, integer] } } } }
    Cluster:
      description: The cluster as this node sees it
      content: { application/json: { schema: { $ref: "#/components/schemas/Cluster" } } }
    Applied:
      description: The revision, and which nodes serve it
      content: { application/json: { schema: { $ref: "#/components/schemas/Applied" } } }
    Plan:
      description: The changes
      content: { application/json: { schema: { $ref: "#/components/schemas/Plan" } } }
    History:
      description: The revisions
      content: { application/json: { schema: { $ref: "#/components/schemas/History" } } }
    Upstreams:
      description: The targets
      content: { application/json: { schema: { $ref: "#/components/schemas/Upstreams" } } }
    RouteStats:
      description: The counters
      content: { application/json: { schema: { $ref: "#/components/schemas/RouteStats" } } }
    Error:
      description: A refusal
      content: { application/json: { schema: { $ref: "#/components/schemas/Error" } } }
  schemas:
    Cluster:
      type: object
      properties:
        leader: { type: [string, "null"] }
        health: { type: string, enum: [healthy, degraded, critical] }
        failure_tolerance: { type: integer }
        revision: { type: integer }
        serving: { type: integer }
        nodes: { type: array, items: { $ref: "#/components/schemas/Node" } }
        node: { type: string }
        cluster_id: { type: [string, "null"] }
        waiting: { type: [string, "null"] }
    Node:
      type: object
      properties:
        name: { type: string }
        id: { type: string }
        role: { type: string, enum: [leader, follower, learner, waiting] }
        alive: { type: boolean }
        revision: { type: [integer, "null"] }
        address: { type: [string, "null"] }
        problem: { type: [string, "null"] }
        keys: { type: [string, "null"] }
    Applied:
      type: object
      properties:
        revision: { type: integer }
        changed: { type: boolean }
        nodes: { type: array, items: { $ref: "#/components/schemas/Rollout" } }
        warnings: { type: array, items: { $ref: "#/components/schemas/Problem" } }
    Rollout:
      type: object
      properties:
        name: { type: string }
        state: { type: string, enum: [serving, down, behind, failed] }
        problem: { type: [string, "null"] }
    Plan:
      type: object
      properties:
        revision: { type: integer }
        changes: { type: array, items: { $ref: "#/components/schemas/Change" } }
    History:
      type: object
      properties:
        revisions: { type: array, items: { $ref: "#/components/schemas/Revision" } }
    Revision:
      type: object
      properties:
        revision: { type: integer }
        time: { type: string }
        author: { type: string }
        action: { type: string }
        changes: { type: array, items: { $ref: "#/components/schemas/Change" } }
    Change:
      type: object
      properties:
        kind: { type: string }
        id: { type: string }
        change: { type: string, enum: [added, changed, moved, removed] }
        diff: { type: string }
    Upstreams:
      type: object
      properties:
        node: { type: string }
        upstreams: { type: object, additionalProperties: { $ref: "#/components/schemas/Upstream" } }
    Upstream:
      type: object
      properties:
        targets: { type: array, items: { $ref: "#/components/schemas/Target" } }
        discovery: { $ref: "#/components/schemas/Discovery" }
    Discovery:
      type: [object, "null"]
      properties:
        source: { type: string, enum: [dns, dns-srv, consul, kubernetes] }
        targets: { type: integer }
        age_seconds: { type: [integer, "null"] }
        error: { type: [string, "null"] }
    Target:
      type: object
      properties:
        address: { type: string }
        weight: { type: integer }
        max_requests: { type: [integer, "null"] }
        metadata: { type: object, additionalProperties: { type: string } }
        healthy: { type: boolean }
        state: { type: string, enum: [healthy, suspect, half_open, open, unhealthy, draining] }
        reason: { type: [string, "null"] }
        since: { type: [string, "null"] }
        connections: { type: integer }
        nodes: { type: array, items: { $ref: "#/components/schemas/Opinion" } }
    Opinion:
      type: object
      properties:
        name: { type: string }
        healthy: { type: boolean }
        state: { type: string, enum: [healthy, suspect, half_open, open, unhealthy, draining] }
        reason: { type: [string, "null"] }
        since: { type: [string, "null"] }
        connections: { type: integer }
    Overview:
      type: object
      properties:
        time: { type: string }
        cluster: { $ref: "#/components/schemas/Cluster" }
        nodes: { type: object, additionalProperties: { $ref: "#/components/schemas/Glance" } }
        step_seconds: { type: integer }
        traffic: { $ref: "#/components/schemas/Series" }
        routes: { type: array, items: { type: object, properties: { id: { type: string }, traffic: { $ref: "#/components/schemas/Series" } } } }
        matching_routes: { type: integer }
    Glance:
      type: object
      properties:
        version: { type: string }
        reaches: { type: array, items: { type: string } }
        hears: { type: array, items: { type: string } }
        connections: { type: integer }
        traffic: { $ref: "#/components/schemas/Series" }
        certificates: { type: array, items: { type: object, properties: { owner: { type: string }, file: { type: string }, expires: { type: string } } } }
        events: { type: array, items: { type: object, properties: { time: { type: string }, level: { type: string }, text: { type: string } } } }
    Series:
      description: A value for each step, the oldest first. `seconds` is the sum of the requests' durations
      type: object
      properties:
        requests: { type: array, items: { type: integer } }
        errors: { type: array, items: { type: integer } }
        seconds: { type: array, items: { type: number } }
    Probe:
      type: object
      required: [path]
      properties:
        method: { type: string }
        host: { type: string }
        path: { type: string }
        headers: { type: array, items: { type: string, description: "NAME: VALUE" } }
        listener: { type: string }
        sni: { type: string }
        client_ip: { type: string }
    RouteTest:
      type: object
      properties:
        route: { type: [string, "null"] }
        priority: { type: [integer, "null"] }
        specificity: { type: [integer, "null"] }
        upstream: { type: [string, "null"] }
        upstream_path: { type: [string, "null"] }
        default: { type: boolean }
        evaluated: { type: array, items: { $ref: "#/components/schemas/Evaluated" } }
    Evaluated:
      type: object
      properties:
        route: { type: string }
        priority: { type: integer }
        specificity: { type: integer }
        result: { type: string, enum: [matched, failed, not_evaluated] }
        failed: { type: array, items: { type: string } }
    RouteStats:
      type: object
      properties:
        node: { type: string }
        workers: { type: integer }
        entries: { type: integer }
        capacity: { type: integer }
        hits: { type: integer }
        misses: { type: integer }
        hit_rate: { type: number }
        evictions: { type: integer }
        top_routes: { type: array, items: { $ref: "#/components/schemas/RouteHits" } }
    RouteHits:
      type: object
      properties:
        route: { type: string }
        hits: { type: integer }
    Error:
      type: object
      required: [error, message]
      properties:
        error: { type: string }
        message: { type: string }
        problems: { type: array, items: { $ref: "#/components/schemas/Problem" } }
    Problem:
      type: object
      properties:
        severity: { type: string, enum: [error, warning] }
        message: { type: string }
        hint: { type: string }
        file: { type: string }
        line: { type: integer }
        column: { type: integer }
        text: { type: string }
