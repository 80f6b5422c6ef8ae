-- Takes or renews leases for one worker. ../leases.py describes the three fields of a lease.
--
-- Returns, for each lease, for how many more milliseconds it is this worker's, or 0 if it is another's.
local GIVEN_UP_PREFIX = 'not '
local RENEW_BELOW_SHARE = 0.75 -- Every write is synced to disk, so a lease with more of its term to run is left alone.
local FIRST_NAME_ARGUMENT = 5 -- The arguments from here on are the names of the leases.

local leases_key = KEYS[1]

local worker_id = ARGV[1]
local node = ARGV[2]
local term = tonumber(ARGV[3]) -- in milliseconds
local always_write = ARGV[4] == '1' -- Whether to renew even a lease that has most of its term to run.

local time = redis.call('TIME') -- {seconds, microseconds}
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- Whether another node has given a lease up. It is then free to all nodes but that one.
local function is_given_up_by_another_node(leader)
  return string.sub(leader, 1, #GIVEN_UP_PREFIX) == GIVEN_UP_PREFIX and leader ~= GIVEN_UP_PREFIX .. node
end

local function grant(name)
  local ends_at = string.format('%d', now + term)
  -- Deliveries must go on, so this lets the script into a full store: see Change.allow_when_full.
  redis.call('HDEL', leases_key, name)
  redis.call('HSET', leases_key, name, worker_id, name .. ':until', ends_at, name .. ':term', term)
end

-- Returns for how many more milliseconds the lease is this worker's.
local function take_or_renew(name)
  local fields = redis.call('HMGET', leases_key, name, name .. ':until', name .. ':term')
  local leader = fields[1] or ''
  local milliseconds_left = tonumber(fields[2] or 0) - now
  local leaders_term = tonumber(fields[3] or term)

  -- A lease that seems to run for longer than its term dates from before the clock was set back.
  local has_ended = milliseconds_left <= 0 or milliseconds_left > leaders_term
  local is_free = has_ended or is_given_up_by_another_node(leader)
  local is_ours = leader == worker_id
  local is_due = always_write or milliseconds_left < term * RENEW_BELOW_SHARE

  if is_free or (is_ours and is_due) then
    grant(name)
    return term
  end
  if is_ours then return milliseconds_left end
  return 0
end

local reply = {}
for index = FIRST_NAME_ARGUMENT, #ARGV do
  reply[#reply + 1] = take_or_renew(ARGV[index])
end
return reply
