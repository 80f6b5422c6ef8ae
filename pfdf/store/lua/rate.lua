-- Counts one request against a client's rate. The key holds the time at which its allowance is whole again.
-- KEYS: that key. ARGV: the milliseconds that one request uses up, and the most that may be used up.
-- Returns 0, or for how many milliseconds the client must wait.
redis.set_repl(redis.REPL_NONE) -- Worth neither a sync to disk nor a replica.
local time = redis.call('TIME')
local now, cost, allowance = time[1] * 1000 + time[2] / 1000, tonumber(ARGV[1]), tonumber(ARGV[2])
local used = math.min(math.max(tonumber(redis.call('GET', KEYS[1]) or 0) - now, 0), allowance) + cost
if used > allowance + 0.01 then return math.ceil(used - allowance) end
redis.call('DEL', KEYS[1]) -- Coming first, it lets the next write into a full store.
redis.call('SET', KEYS[1], string.format('%.3f', now + used), 'PX', math.ceil(used))
return 0
