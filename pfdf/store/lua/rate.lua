-- Counts one request against a client's rate limit. See ../store.py. All times are in milliseconds.
--
-- Returns 0 if the request may go ahead, or else for how long the client must wait. A refused request uses up nothing.
local ROUNDING_TOLERANCE = 0.01 -- The stored time is rounded, which must not cost a client its last request.

local rate_key = KEYS[1] -- It holds the time at which the client has its whole allowance again.

local cost = tonumber(ARGV[1]) -- How much of the allowance one request uses up.
local allowance = tonumber(ARGV[2])

redis.set_repl(redis.REPL_NONE) -- The count is worth neither a sync to disk nor a copy on a replica.
local time = redis.call('TIME') -- {seconds, microseconds}
local now = time[1] * 1000 + time[2] / 1000

local whole_again_at = tonumber(redis.call('GET', rate_key) or 0)
local used_before = math.max(whole_again_at - now, 0)
used_before = math.min(used_before, allowance) -- It seems to be more if the clock was set back, or the limit changed.
local used = used_before + cost
if used > allowance + ROUNDING_TOLERANCE then return math.ceil(used - allowance) end

-- Lets the script into a full store: see Change.allow_when_full. It must not delete the key: see Keys.absent.
redis.call('PERSIST', rate_key)
redis.call('SET', rate_key, string.format('%.3f', now + used), 'PX', math.ceil(used))
return 0
