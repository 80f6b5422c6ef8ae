-- Makes room in a full store by dropping the oldest history.
--
-- Returns 1, or 0 if there was no history to drop. It then sets the field `full` in meta, which asks ../tombstones.py
-- to drop tombstones early.
--
-- history.lua gives history_bytes, settle, and ages, which is the key of the list of all histories.
-- include history
local MAX_TRIM_STEPS = 5000 -- Bounds the script's time. A writer that still finds the store full runs it again.

local meta_key = KEYS[1]
local wanted_bytes = tonumber(ARGV[1])

-- Coming first, this lets the script into a full store: see Change.allow_when_full.
redis.call('HDEL', meta_key, 'full')
if redis.call('EXISTS', ages) == 0 then
  redis.call('HSET', meta_key, 'full', 1)
  return 0
end
local reduced_budget = history_bytes() - wanted_bytes
settle(reduced_budget, MAX_TRIM_STEPS)
return 1
