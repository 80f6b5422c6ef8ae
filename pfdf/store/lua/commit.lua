-- Applies one Change (see ../change.py). It checks that nothing the writer read has changed, stores the records under
-- a new revision, and runs the writer's plain commands.
-- Redis does not undo a script that fails halfway, so nothing after the first write may be able to fail.
--
-- A revision is the rising number of a write, and a head is a write's id, '<revision>-<nonce>'. The stream `log` has
-- the latest heads. A tombstone is the record that marks a removal.
--
-- KEYS: the five of history.lua, the three that are named below, and then the histories that the plan changes and the
--       keys to which it refers by position.
-- ARGV: the time in milliseconds at which the writer gives up; the plan as JSON; then the content of each put.
-- Returns a pair. First comes the write's last revision, 0 if it took none, or one of the three refusals below. Then
-- comes 1 if the write has added to history and left it beyond its budget, and otherwise 0.
--
-- The plan's members:
--   checks          {key's position, field, SHA-1 of the value or '' for none} for each hash field that was read
--   ancestor        a head that must be in the store's past, or ''
--   lock_token      the token of a writer that has locked all others out, or ''
--   takes_revision  whether the write gets a revision and a head. One with puts always does.
--   after_revision  its revisions must be higher than this
--   nonce           the random part of its head, which tells apart two pasts that reach the same revision
--   puts            {name, is a tombstone, keep the old record in the history, offset} for each record to store. The
--                   offset is added to the first revision, since a large write takes several.
--   last_offset     the offset of the last put
--   fits_when_full  whether a full store is to take the puts all the same
--   histories       {name, version, version, ...} for each history to replace, newest first
--   commands        {command, key's position, argument, argument, ...} for each plain command
--   format          the version of the store's layout
--   log_length, history_length, history_budget: how many heads, versions of an application and bytes of history to keep
--
-- history.lua gives meta_key, changed_key, history_of, remember, recount, drop_history, save_sum and grown.
-- include history
local CHECK_FAILED = -1
local TOO_LATE = -2 -- The writer may already have told its client that the write failed.
local LOCKED = -3 -- A restore has locked all other writers out.

local ARGUMENTS_BEFORE_CONTENTS = 2
local MAX_LOCK_MILLISECONDS = 60000 -- A lock that seems to run for longer dates from before the clock was set back.
local MAX_QUEUED_ARGUMENTS = 500 -- Well within the 8,000 that Lua's stack takes.

local records_key = KEYS[6]
local removed_key = KEYS[7]
local log_key = KEYS[8]

local time = redis.call('TIME') -- {seconds, microseconds}
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local deadline = tonumber(ARGV[1])
if now > deadline then return {TOO_LATE, 0} end

local plan = cjson.decode(ARGV[2])
local meta = redis.call('HMGET', meta_key, 'head', 'trimmed', 'locked_by', 'locked_until')
local old_head = meta[1] or ''
local trimmed_revision = tonumber(meta[2] or 0) -- The heads up to this one have been dropped from the stream `log`.
local locked_by = meta[3]
local locked_until = tonumber(meta[4] or 0)

local function revision_of(head) return tonumber(string.match(head, '^%d+') or 0) end

local function is_locked_by_another()
  local milliseconds_left = locked_until - now
  return locked_by ~= plan.lock_token and milliseconds_left > 0 and milliseconds_left <= MAX_LOCK_MILLISECONDS
end

-- Whether the store has lost the write with this head, as it may in a failover. False for '', and for a head so old
-- that it has been trimmed from `log`, of which that cannot be told.
local function has_lost(head)
  return revision_of(head) > trimmed_revision and #redis.call('XRANGE', log_key, head, head) == 0
end

local function all_checks_pass()
  for _, check in ipairs(plan.checks) do
    local key = KEYS[check[1]]
    local field = check[2]
    local expected_digest = check[3]
    local value = redis.call('HGET', key, field)
    local digest = ''
    if value then digest = redis.sha1hex(value) end
    if digest ~= expected_digest then return false end
  end
  return true
end

-- Adds a head to the stream `log`, which wakes the workers, and drops the oldest if there are too many.
local function append_to_log(head)
  redis.call('XADD', log_key, head, 'records', #plan.puts)
  if redis.call('XLEN', log_key) > plan.log_length then
    local oldest_entry = redis.call('XRANGE', log_key, '-', '+', 'COUNT', 1)[1]
    local oldest_head = oldest_entry[1]
    redis.call('XTRIM', log_key, 'MAXLEN', plan.log_length)
    redis.call('HSET', meta_key, 'trimmed', string.match(oldest_head, '^%d+'))
  end
end

-- A large write keeps the store from answering anyone, and few long commands are much quicker than many short ones.
-- So `queue` joins the arguments of like commands for one key, and `send_queued` runs what has been joined.
local queued_by_key = {}

local function send_queued(key)
  if queued_by_key[key] then redis.call(unpack(queued_by_key[key])) end
  queued_by_key[key] = nil
end

local function queue(command_name, key, first_argument, second_argument)
  local command = queued_by_key[key]
  if not command or command[1] ~= command_name or #command >= MAX_QUEUED_ARGUMENTS then
    send_queued(key)
    command = {command_name, key}
    queued_by_key[key] = command
  end
  command[#command + 1] = first_argument
  command[#command + 1] = second_argument -- If it is nil, this adds nothing.
end

-- Stores the puts. In a full store they lose their histories, since removals are the way to make room.
local function store_records(first_revision, is_full)
  for index, put in ipairs(plan.puts) do
    local name = put[1]
    local is_tombstone = put[2]
    local keep_history = put[3]
    local revision = string.format('%d', first_revision + put[4])
    local content = ARGV[ARGUMENTS_BEFORE_CONTENTS + index]

    if keep_history then
      local old_record = redis.call('HGET', records_key, name)
      if old_record and is_full then
        drop_history(name)
      elseif old_record then
        remember(name, old_record, revision, plan.history_length)
      end
    end

    queue('HSET', records_key, name, revision .. ' ' .. content)
    queue('ZADD', changed_key, revision, name)
    if is_tombstone then
      queue('ZADD', removed_key, revision, name)
    else
      queue('ZREM', removed_key, name)
    end
  end
  send_queued(records_key)
  send_queued(changed_key)
  send_queued(removed_key)
end

local function replace_histories()
  for _, history in ipairs(plan.histories) do
    local name = history[1]
    drop_history(name)
    for index = 2, #history do redis.call('RPUSH', history_of(name), history[index]) end
    if #history > 1 then recount(name) end
  end
end

local function run_commands()
  for _, command in ipairs(plan.commands) do
    local name = command[1]
    local key = KEYS[command[2]]
    redis.call(name, key, unpack(command, 3))
  end
end

if plan.takes_revision and is_locked_by_another() then return {LOCKED, 0} end
if has_lost(plan.ancestor) or not all_checks_pass() then return {CHECK_FAILED, 0} end

local last_revision = 0
if plan.takes_revision then
  local first_revision = math.max(now, revision_of(old_head) + 1, plan.after_revision + 1)
  last_revision = first_revision + plan.last_offset
  local head = string.format('%d-%s', last_revision, plan.nonce)

  -- The first write must be one that takes memory, so that a full store can refuse it: see Change.allow_when_full.
  local result = redis.pcall('HSET', meta_key, 'head', head, 'format', plan.format)
  local is_full = false
  if type(result) == 'table' then -- It is an error.
    is_full = string.find(result.err, 'OOM') ~= nil
    if not (is_full and plan.fits_when_full) then return result end
    redis.call('HDEL', meta_key, 'head') -- A full store allows this, and after a first write it allows all others.
    redis.call('HSET', meta_key, 'head', head)
  end
  append_to_log(head)
  store_records(first_revision, is_full)
end
replace_histories()
local history_sum = save_sum()
run_commands()
local needs_trim = grown > 0 and history_sum > plan.history_budget
return {last_revision, needs_trim and 1 or 0}
