-- Reads one page of the change log, the list of records by the revision (the write's number) of their last change.
-- A page never ends within a revision. See ../log.py, which explains heads, tombstones and the states.
--
-- Returns {state, head, the revision of the last dropped tombstone, name, record, name, record, ...}.
local meta_key = KEYS[1]
local records_key = KEYS[2]
local changed_key = KEYS[3]
local log_key = KEYS[4]

local seen_head = ARGV[1] -- The head that the reader last saw, or '' if it has seen none.
local after_revision = ARGV[2] -- The page starts after this one.
local max_records = ARGV[3]
local tombstones_needed_after = ARGV[4] -- The revision after which the reader needs every tombstone, or ''.
local max_bytes = tonumber(ARGV[5])

local meta = redis.call('HMGET', meta_key, 'head', 'pruned', 'trimmed')
local head = meta[1] or '0-0'
local pruned_revision = meta[2] or '0' -- The tombstones up to this one have been dropped.
local trimmed_revision = tonumber(meta[3] or -1) -- The heads up to this one have been dropped from the stream `log`.

-- Returns the state 'behind' or 'rewound' if the reader must start over, and nil if it can go on.
local function reason_to_start_over()
  if seen_head ~= '' and seen_head ~= head then
    local seen_revision = tonumber(string.match(seen_head, '^%d+'))
    if seen_revision <= trimmed_revision then return 'behind' end
    -- Revision 0 is that of an empty store, whose head is never in the stream.
    if seen_revision > 0 and #redis.call('XRANGE', log_key, seen_head, seen_head) == 0 then return 'rewound' end
  end
  if tombstones_needed_after ~= '' and tonumber(tombstones_needed_after) < tonumber(pruned_revision) then
    return 'behind'
  end
  return nil
end

-- Returns the next `max_records` names, one more, and the rest of that one's revision; and whether others may follow.
local function next_names()
  local start = '(' .. after_revision -- The bracket leaves that revision itself out.
  local first_too_many = redis.call('ZRANGEBYSCORE', changed_key, start, '+inf', 'WITHSCORES', 'LIMIT', max_records, 1)
  local last_revision = first_too_many[2] -- Its score, or nil if there are not so many.
  return redis.call('ZRANGEBYSCORE', changed_key, start, last_revision or '+inf'), last_revision ~= nil
end

local reason = reason_to_start_over()
if reason then return {reason, head, pruned_revision} end

local names, has_more = next_names()
local reply = {'done', head, pruned_revision}
local bytes_left = max_bytes
local last_prefix = nil -- Once the bytes are used up: how the records of the page's last revision begin.
for _, name in ipairs(names) do
  local record = redis.call('HGET', records_key, name)
  if last_prefix and string.sub(record, 1, #last_prefix) ~= last_prefix then
    has_more = true
    break
  end
  reply[#reply + 1] = name
  reply[#reply + 1] = record
  bytes_left = bytes_left - #record
  if bytes_left <= 0 and not last_prefix then last_prefix = string.match(record, '^%d+ ') end
end
if has_more then reply[1] = 'more' end
return reply
