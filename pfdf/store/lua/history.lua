-- Applications' earlier versions, and the account of the bytes that they take. Other scripts include this.
-- KEYS[1] is meta. All keys share its hash tag, so those of a history need not be declared.
--
-- The account has three parts:
--   history-sizes   a hash of the bytes in each history
--   history-ages    a sorted set of the revision that each application had when its history was last counted
--   history_bytes   the sum of the sizes, in meta
-- A node of an earlier release writes history without counting it. Its write gives the application a revision (the
-- write's number) that differs from the one in history-ages. The history is then counted again before its size is used.
local prefix = string.sub(KEYS[1], 1, -5)
local sizes, ages, changed = prefix .. 'history-sizes', prefix .. 'history-ages', prefix .. 'changed'
local grown = 0 -- By how many bytes this script has changed the sum. `settle` writes that to meta.

local function history_of(name) return prefix .. 'history:' .. name end

-- The bytes that one version takes, with an estimate of the store's overhead.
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

local function recount(name)
  drop_account(name)
  local bytes = 0
  for _, version in ipairs(redis.call('LRANGE', history_of(name), 0, -1)) do bytes = bytes + weight(name, version) end
  if bytes > 0 then charge(name, bytes, redis.call('ZSCORE', changed, name) or 0) end
end

-- Counts a history again if its application has been written since the last count. Returns whether it did.
local function correct_account(name)
  local is_outdated = redis.call('ZSCORE', ages, name) ~= (redis.call('ZSCORE', changed, name) or '0')
  if is_outdated then recount(name) end
  return is_outdated
end

local function drop_history(name)
  redis.call('DEL', history_of(name))
  drop_account(name)
end

local function drop_oldest(name)
  local version = redis.call('RPOP', history_of(name))
  if redis.call('EXISTS', history_of(name)) == 1 then charge(name, -weight(name, version)) else drop_account(name) end
end

-- Adds a version to a history. Call it before the application gets its new `revision`.
local function remember(name, version, revision, max_length)
  correct_account(name)
  local length = redis.call('LPUSH', history_of(name), version)
  charge(name, weight(name, version), revision)
  for _ = max_length + 1, length do drop_oldest(name) end
end

local function history_bytes() return tonumber(redis.call('HGET', KEYS[1], 'history_bytes') or 0) + grown end

-- Drops versions while the sum is beyond the budget, in at most `max_steps` steps, and saves the sum. A script that
-- changes history must call this once, after those changes. The application that has been left alone for
-- longest loses versions first.
local function settle(budget, max_steps)
  if grown == 0 and max_steps == 0 then return end
  local stored = history_bytes() - grown
  for _ = 1, max_steps do
    local name = stored + grown > budget and redis.call('ZRANGE', ages, 0, 0)[1]
    if not name then break end
    if not correct_account(name) then drop_oldest(name) end
  end
  if grown ~= 0 then redis.call('HINCRBY', KEYS[1], 'history_bytes', grown) end
end
