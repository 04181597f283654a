// What the page reads of the admin API. docs/openapi.yaml has all of it.

type Tone = "good" | "warn" | "bad" | "muted";
type Child = Node | string | null;

interface NodeStatus {
  name: string;
  role: "leader" | "follower" | "learner" | "waiting";
  alive: boolean;
  revision: number | null;
  address: string | null;
  problem: string | null;
}

interface ClusterStatus {
  leader: string | null;
  revision: number;
  nodes: NodeStatus[];
  node: string;
  waiting: string | null;
  health: "healthy" | "degraded" | "critical";
  failure_tolerance: number;
  serving: number;
}

interface Series {
  requests: number[];
  errors: number[];
  seconds: number[];
}

interface Glance {
  version: string;
  reaches: string[];
  hears: string[];
  connections: number;
  traffic: Series;
  certificates: { owner: string; file: string; expires: string }[];
  events: { time: string; level: string; text: string }[];
}

interface Overview {
  time: string;
  cluster: ClusterStatus;
  nodes: Record<string, Glance>;
  step_seconds: number;
  traffic: Series;
  routes: { id: string; traffic: Series }[];
  matching_routes: number;
}

interface Opinion {
  name: string;
  state: "healthy" | "suspect" | "half_open" | "open" | "unhealthy" | "draining";
  reason: string | null;
  since: string | null;
  connections: number;
}

interface Target {
  address: string;
  nodes: Opinion[];
}

interface Upstream {
  targets: Target[];
  discovery: { source: string; age_seconds: number | null; error: string | null } | null;
}

interface Revision {
  revision: number;
  time: string;
  author: string;
  action: string;
  changes: { kind: string; id: string; change: string; diff: string }[];
}

interface RouteOutcome {
  route: string | null;
  upstream: string | null;
  upstream_path: string | null;
  default: boolean;
  evaluated: { route: string; result: string; failed: string[] }[];
}

/** Something that is wrong, in one sentence. */
interface Finding {
  tone: Tone;
  text: string;
}
