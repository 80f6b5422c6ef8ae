-- Applications' earlier versions, and the account of the bytes that they take. Other scripts include this.
-- KEYS: first the five of Keys.history_account in ../keys.py, and anywhere after them each history that is touched.
--
-- The account has three parts:
--   history-sizes   a hash of the bytes in each history
--   history-ages    a sorted set of the revision that each application had when its history was last counted
--   history_bytes   the sum of the sizes, in meta
-- A node of an earlier release writes history without counting it. Its write gives the application a revision (the
-- write's number) that differs from the one in history-ages. The history is then counted again before its size is used.
local meta_key = KEYS[1]
local changed_key = KEYS[2]
local sizes_key = KEYS[3]
local ages_key = KEYS[4]
-- KEYS[5] is Keys.absent, which is only declared.

local MAX_TRIM_STEPS = 5000 -- Bounds a script's time.

local history_prefix = string.sub(meta_key, 1, -#'meta' - 1) .. 'history:'
local grown = 0 -- By how many bytes this script has changed the sum. `save_sum` writes that to meta.

local function history_of(name) return history_prefix .. name end

-- The bytes that one version takes, with an estimate of the store's overhead.
local function weight(name, version) return #version + 3 * #name + 100 end

local function drop_account(name)
  local size = redis.call('HGET', sizes_key, name)
  if size then
    grown = grown - size
    redis.call('HDEL', sizes_key, name)
    redis.call('ZREM', ages_key, name)
  end
end

local function charge(name, bytes, revision)
  grown = grown + bytes
  redis.call('HINCRBY', sizes_key, name, bytes)
  if revision then redis.call('ZADD', ages_key, revision, name) end
end

local function recount(name)
  drop_account(name)
  local bytes = 0
  for _, version in ipairs(redis.call('LRANGE', history_of(name), 0, -1)) do bytes = bytes + weight(name, version) end
  if bytes > 0 then charge(name, bytes, redis.call('ZSCORE', changed_key, name) or 0) end
end

-- Counts a history again if its application has been written since the last count. Returns whether it did.
local function correct_account(name)
  local is_outdated = redis.call('ZSCORE', ages_key, name) ~= (redis.call('ZSCORE', changed_key, name) or '0')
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

local function history_bytes() return tonumber(redis.call('HGET', meta_key, 'history_bytes') or 0) + grown end

-- A script that changes history must call this once, after those changes. Returns the sum.
local function save_sum()
  if grown == 0 then return history_bytes() end
  return redis.call('HINCRBY', meta_key, 'history_bytes', grown)
end

-- Drops versions while the sum is beyond `max_bytes`. The application that has been left alone for longest loses
-- versions first. It stops early at a history that is not among KEYS.
local function trim(max_bytes)
  local is_declared = {}
  for _, key in ipairs(KEYS) do is_declared[key] = true end

  local saved_sum = history_bytes() - grown
  for _ = 1, MAX_TRIM_STEPS do
    if saved_sum + grown <= max_bytes then return end
    local name = redis.call('ZRANGE', ages_key, 0, 0)[1]
    if not name or not is_declared[history_of(name)] then return end
    if not correct_account(name) then drop_oldest(name) end
  end
end
