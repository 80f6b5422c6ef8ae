-- One write: checks what the writer read, then stores records under a new revision and runs plain commands.
-- KEYS: meta, records, changed, removed, log, then the keys to which the plan refers by position.
-- ARGV: the plan as JSON (see Change), then the content of each record.
-- Returns the revision (0 if none was needed), or -1 if a check failed and nothing was written.
local plan = cjson.decode(ARGV[1])
for _, check in ipairs(plan.checks) do
  local value = redis.call('HGET', KEYS[check[1]], check[2])
  if (value and redis.sha1hex(value) or '') ~= check[3] then return -1 end
end

local revision = 0
if plan.advance then
  local now = redis.call('TIME')
  local last = tonumber(string.match(redis.call('HGET', KEYS[1], 'head') or '0', '^%d+'))
  local first = math.max(now[1] * 1000 + math.floor(now[2] / 1000), last + 1, plan.floor + 1)
  -- A large write takes a revision for every thousand records, so that the log can be read in pages.
  revision = first + math.floor(#plan.puts / 1000)
  local head = string.format('%d-%s', revision, plan.nonce)
  -- A full store refuses a script at its first write or not at all, so this must be one that takes memory.
  -- Removals are let in all the same, without their history, since they are the way to make room.
  local stamped = redis.pcall('HSET', KEYS[1], 'head', head, 'format', plan.format)
  local full = type(stamped) == 'table'
  if full then
    if not (plan.only_removes and string.find(stamped.err, 'OOM')) then return stamped end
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
    local name, tombstone, history = put[1], put[2], KEYS[put[3]]
    local at = string.format('%d', first + math.floor(index / 1000))
    local old = history and redis.call('HGET', KEYS[2], name)
    if old and full then
      redis.call('DEL', history)
    elseif old then
      redis.call('LPUSH', history, old)
      redis.call('LTRIM', history, 0, plan.history_length - 1)
    end
    redis.call('HSET', KEYS[2], name, at .. ' ' .. ARGV[index + 1])
    redis.call('ZADD', KEYS[3], at, name)
    if tombstone then redis.call('ZADD', KEYS[4], at, name) else redis.call('ZREM', KEYS[4], name) end
  end
end

for _, command in ipairs(plan.commands) do
  redis.call(command[1], KEYS[command[2]], unpack(command, 3))
end
return revision
