-- Makes a write that the store judges as it would a commit, and takes it back. See ../store.py.
--
-- Returns 1 if the store is full, and otherwise 0. Any other refusal is returned as an error.
local meta_key = KEYS[1]
-- KEYS[2] is Keys.absent, which is only declared.

local result = redis.pcall('HSET', meta_key, 'probe', 1)
local is_full = type(result) == 'table' -- It is an error.
if is_full then
  if not string.find(result.err, 'OOM') then return result end
  -- The replicas need a write to confirm all the same. For the way into a full store, see Change.allow_when_full.
  redis.call('HDEL', meta_key, '')
  redis.call('HSET', meta_key, 'probe', 1)
end
redis.call('HDEL', meta_key, 'probe')
return is_full and 1 or 0
