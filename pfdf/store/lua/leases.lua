-- Takes or renews leases. KEYS: leases.
-- ARGV: the holder, its node, the term in milliseconds, '1' to write even a lease that has most of its term to run,
--       then the duties.
-- Returns, for each duty, for how many milliseconds it is the holder's: 0 if it is another's.
-- A lease whose holder reads 'not <node>' was given up by that node, and is free to all others.
local time = redis.call('TIME')
local now, holder, term = time[1] * 1000 + math.floor(time[2] / 1000), ARGV[1], tonumber(ARGV[3])
local left = {}
for index = 5, #ARGV do
  local duty = ARGV[index]
  local lease = redis.call('HMGET', KEYS[1], duty, duty .. ':until', duty .. ':term')
  local rest, ours = tonumber(lease[2] or 0) - now, lease[1] == holder
  local offered = string.sub(lease[1] or '', 1, 4) == 'not ' and lease[1] ~= 'not ' .. ARGV[2]
  -- One that seems to run longer than its term dates from before the clock was set back.
  local free = offered or rest <= 0 or rest > tonumber(lease[3] or term)
  -- Every write is synced to disk, so a lease with most of its term to run is left alone.
  if free or (ours and (ARGV[4] == '1' or rest < term * 0.75)) then
    -- A full store refuses a script only at a first write that takes memory. Deliveries must go on.
    redis.call('HDEL', KEYS[1], duty)
    redis.call('HSET', KEYS[1], duty, holder, duty .. ':until', string.format('%d', now + term), duty .. ':term', term)
    rest, ours = term, true
  end
  left[#left + 1] = ours and rest or 0
end
return left
