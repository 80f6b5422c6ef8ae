-- Drops the oldest history while there is too much of it.
--
-- KEYS: as history.lua says, with the oldest histories.
-- Returns 1 if there is more to drop, and otherwise 0.
-- include history
local max_bytes = tonumber(ARGV[1])

redis.call('HDEL', meta_key, '') -- Lets the script into a full store: see Change.allow_when_full.
trim(max_bytes)
if save_sum() <= max_bytes then return 0 end
return redis.call('EXISTS', ages_key)
