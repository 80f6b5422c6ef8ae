-- Applications' earlier versions, and the account of the bytes that they take. Other scripts include this.
-- KEYS[1] is meta. All keys share its hash tag, so those of a history need not be declared.
local prefix = string.sub(KEYS[1], 1, -5)
local sizes, ages, grown = prefix .. 'history-sizes', prefix .. 'history-ages', 0

local function history_of(name) return prefix .. 'history:' .. name end

local function weight(name, version) return #version + 3 * #name + 100 end

local function drop_account(name)
  local size = redis.call('HGET', sizes, name)
  if size then
    grown = grown - size
    redis.call('HDEL', sizes, name)
    redis.call('ZREM', ages, name)
  end
end

local function charge(name, bytes, revision)
  grown = grown + bytes
  redis.call('HINCRBY', sizes, name, bytes)
  if revision then redis.call('ZADD', ages, revision, name) end
end

local function drop_history(name)
  redis.call('DEL', history_of(name))
  drop_account(name)
end

local function drop_oldest(name)
  local version = redis.call('RPOP', history_of(name))
  if redis.call('EXISTS', history_of(name)) == 1 then charge(name, -weight(name, version)) else drop_account(name) end
end

local function remember(name, version, revision, most)
  local length = redis.call('LPUSH', history_of(name), version)
  charge(name, weight(name, version), revision)
  for _ = most + 1, length do drop_oldest(name) end
end

local function recount(name)
  drop_account(name)
  local versions, bytes = redis.call('LRANGE', history_of(name), 0, -1), 0
  for _, version in ipairs(versions) do bytes = bytes + weight(name, version) end
  if bytes > 0 then charge(name, bytes, string.match(versions[1], '^%d+')) end
end

local function history_bytes() return tonumber(redis.call('HGET', KEYS[1], 'history_bytes') or 0) + grown end

-- Ends every use. Beyond the budget, the application that has been left alone for longest loses versions first.
local function settle(budget, steps)
  if grown == 0 and steps == 0 then return end
  local stored = history_bytes() - grown
  while steps > 0 and stored + grown > budget do
    local name = redis.call('ZRANGE', ages, 0, 0)[1]
    if not name then break end
    drop_oldest(name)
    steps = steps - 1
  end
  if grown ~= 0 then redis.call('HINCRBY', KEYS[1], 'history_bytes', grown) end
end
