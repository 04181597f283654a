-- Asks for 10,000 services in a scattered order, with paths that repeat too seldom for a cache.
local requests, at = {}, 0

function init()
    for n = 1, 50000 do
        requests[n] = wrk.format("GET", string.format("/api/s%d/items/%d", n * 7919 % 10000, n))
    end
end

function request()
    at = at % #requests + 1
    return requests[at]
end
