-- One write: checks what the writer read, then stores records under a new revision and runs plain commands.
-- KEYS: meta, records, changed, removed, log, then the keys to which the plan refers by position.
-- ARGV: the time in milliseconds at which the writer gives up, the plan as JSON (see Change), each record's content.
-- Returns the revision (0 if none was needed). Nothing was written if it returns
--   -1  a check failed
--   -2  it came too late, and the writer may have told its client that it failed
--   -3  a restore holds the store
-- Redis does not undo a script that fails halfway, so nothing after the first write may be able to fail.
-- include history
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if now > tonumber(ARGV[1]) then return -2 end

local plan = cjson.decode(ARGV[2])
local meta = redis.call('HMGET', KEYS[1], 'head', 'trimmed', 'locked_by', 'locked_until')
local lock_left = tonumber(meta[4] or 0) - now
if plan.advance and meta[3] ~= plan.lock and lock_left > 0 and lock_left <= 60000 then return -3 end
local ancestor = tonumber(string.match(plan.ancestor, '^%d+') or 0)
if ancestor > tonumber(meta[2] or 0) and #redis.call('XRANGE', KEYS[5], plan.ancestor, plan.ancestor) == 0 then
  return -1
end
for _, check in ipairs(plan.checks) do
  local value = redis.call('HGET', KEYS[check[1]], check[2])
  if (value and redis.sha1hex(value) or '') ~= check[3] then return -1 end
end

local revision = 0
if plan.advance then
  local first = math.max(now, tonumber(string.match(meta[1] or '0', '^%d+')) + 1, plan.floor + 1)
  revision = first + plan.last_step
  local head = string.format('%d-%s', revision, plan.nonce)
  -- A full store refuses a script at its first write or not at all, so this must be one that takes memory.
  -- Removals are let in all the same, without their history, since they are the way to make room.
  local stamped = redis.pcall('HSET', KEYS[1], 'head', head, 'format', plan.format)
  local full = type(stamped) == 'table'
  if full then
    if not (plan.fits_when_full and string.find(stamped.err, 'OOM')) then return stamped end
    redis.call('HDEL', KEYS[1], 'head')
    redis.call('HSET', KEYS[1], 'head', head)
  end
  redis.call('XADD', KEYS[5], head, 'records', #plan.puts)
  if redis.call('XLEN', KEYS[5]) > plan.log_length then
    local oldest = redis.call('XRANGE', KEYS[5], '-', '+', 'COUNT', 1)[1][1]
    redis.call('XTRIM', KEYS[5], 'MAXLEN', plan.log_length)
    redis.call('HSET', KEYS[1], 'trimmed', string.match(oldest, '^%d+'))
  end

  for index, put in ipairs(plan.puts) do
    local name, tombstone, at = put[1], put[2], string.format('%d', first + put[4])
    local old = put[3] and redis.call('HGET', KEYS[2], name)
    if old and full then
      drop_history(name)
    elseif old then
      remember(name, old, at, plan.history_length)
    end
    local new = redis.call('HSET', KEYS[2], name, at .. ' ' .. ARGV[index + 2]) == 1
    redis.call('ZADD', KEYS[3], at, name)
    if tombstone then redis.call('ZADD', KEYS[4], at, name) elseif not new then redis.call('ZREM', KEYS[4], name) end
  end
end

for _, history in ipairs(plan.histories) do
  drop_history(history[1])
  for index = 2, #history do redis.call('RPUSH', history_of(history[1]), history[index]) end
  if #history > 1 then recount(history[1]) end
end
settle(plan.history_budget, grown > 0 and #plan.histories == 0 and 2 * #plan.puts + 5000 or 0)

for _, command in ipairs(plan.commands) do
  redis.call(command[1], KEYS[command[2]], unpack(command, 3))
end
return revision
