-- One page of the change log. A page never ends within a revision.
-- KEYS: meta, records, changed, log.
-- ARGV: the head that the reader last saw ('' if none), the revision to read after, the records in a page,
--       the revision after which the reader needs every tombstone ('' if none), the bytes in a page.
-- Returns {state, head, pruned, name, record, name, record, ...}. The states:
--   done     the reader now has everything up to head
--   more     read on after the last record's revision
--   behind   tombstones or log entries that the reader needs are gone: start over
--   rewound  the store does not descend from the head that the reader saw: start over
local meta = redis.call('HMGET', KEYS[1], 'head', 'pruned', 'trimmed')
local head, pruned, seen = meta[1] or '0-0', meta[2] or '0', ARGV[1]
local page = {'done', head, pruned}

if ARGV[4] ~= '' and tonumber(ARGV[4]) < tonumber(pruned) then page[1] = 'behind' end
if seen ~= '' and seen ~= head then
  local revision = tonumber(string.match(seen, '^%d+'))
  if revision <= tonumber(meta[3] or -1) then
    page[1] = 'behind'
  elseif revision > 0 and #redis.call('XRANGE', KEYS[4], seen, seen) == 0 then
    page[1] = 'rewound'
  end
end
if page[1] ~= 'done' then return page end

local after = '(' .. ARGV[2]
local last = redis.call('ZRANGEBYSCORE', KEYS[3], after, '+inf', 'WITHSCORES', 'LIMIT', ARGV[3], 1)[2]
if last then page[1] = 'more' end
local names = redis.call('ZRANGEBYSCORE', KEYS[3], after, last or '+inf')
local room, final = tonumber(ARGV[5]), nil
for _, name in ipairs(names) do
  local record = redis.call('HGET', KEYS[2], name)
  if final and string.sub(record, 1, #final) ~= final then
    page[1] = 'more'
    break
  end
  page[#page + 1] = name
  page[#page + 1] = record
  room = room - #record
  if room <= 0 and not final then final = string.match(record, '^%d+ ') end
end
return page
