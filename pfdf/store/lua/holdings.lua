-- Reads a transaction and the applications that a request concerns, all at one instant.
-- KEYS: records, owners, counts, the transaction's members.
-- ARGV: the transaction's record name; the AF's two fields in counts; how many members it may read, 0 for none;
--       JSON pairs of an external id and the internal id that it would get.
-- Returns {transaction, applications used, PFDs used}, then for each external id:
--   the id, its entry in owners, the internal id, the application's record.
-- If the transaction has more members than it may read, it returns their number instead.
local most = tonumber(ARGV[4])
local members = most > 0 and redis.call('SCARD', KEYS[4]) or 0
if members > most then return members end

local counts = redis.call('HMGET', KEYS[3], ARGV[2], ARGV[3])
local found = {redis.call('HGET', KEYS[1], ARGV[1]), counts[1], counts[2]}
local seen = {}

local function read(external, fallback)
  if seen[external] then return end
  seen[external] = true
  local owned = redis.call('HGET', KEYS[2], external)
  local internal, n = owned or fallback, #found
  found[n + 1], found[n + 2], found[n + 3] = external, owned, internal
  found[n + 4] = redis.call('HGET', KEYS[1], 'a:' .. internal)
end

for _, pair in ipairs(cjson.decode(ARGV[5])) do read(pair[1], pair[2]) end
if members > 0 then
  for _, external in ipairs(redis.call('SMEMBERS', KEYS[4])) do read(external, external) end
end
return found
