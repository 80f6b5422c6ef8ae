-- Makes room in a full store by dropping the oldest history.
--
-- KEYS: as history.lua says, with the oldest histories.
-- Returns 1, or 0 if there was no history to drop. It then sets the field `full` in meta, which asks ../tombstones.py
-- to drop tombstones early.
-- include history
local wanted_bytes = tonumber(ARGV[1])

-- Coming first, this lets the script into a full store: see Change.allow_when_full.
redis.call('HDEL', meta_key, 'full')
if redis.call('EXISTS', ages_key) == 0 then
  redis.call('HSET', meta_key, 'full', 1)
  return 0
end
trim(history_bytes() - wanted_bytes)
save_sum()
return 1
