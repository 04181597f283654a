-- Makes wrk end with one line for programs: requests, microseconds, failures.
function done(summary)
    local e = summary.errors
    io.write(string.format("%d %d %d\n", summary.requests, summary.duration, e.connect + e.read + e.write + e.status + e.timeout))
end
