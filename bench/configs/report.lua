-- Makes wrk end with one line for programs: requests, microseconds, failures, p99 in microseconds.
function done(summary, latency)
    local e = summary.errors
    local failures = e.connect + e.read + e.write + e.status + e.timeout
    io.write(string.format("%d %d %d %d\n", summary.requests, summary.duration, failures, latency:percentile(99)))
end
