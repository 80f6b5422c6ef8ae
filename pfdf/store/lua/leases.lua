-- Takes or renews leases. KEYS: leases. ARGV: the holder, the term in milliseconds, then the duties.
-- Returns, for each duty, for how many milliseconds it is the holder's: 0 if it is another's.
local time = redis.call('TIME')
local now, holder, term = time[1] * 1000 + math.floor(time[2] / 1000), ARGV[1], tonumber(ARGV[2])
local left = {}
for index = 3, #ARGV do
  local duty = ARGV[index]
  local lease = redis.call('HMGET', KEYS[1], duty, duty .. ':until')
  local rest, ours = tonumber(lease[2] or 0) - now, lease[1] == holder
  -- Every write is synced to disk, so a lease with most of its term to run is left alone.
  -- One that seems to run longer than a term dates from before the clock was set back.
  if rest <= 0 or rest > term or (ours and rest < term * 0.75) then
    -- A full store refuses a script only at a first write that takes memory. Deliveries must go on.
    redis.call('HDEL', KEYS[1], duty)
    redis.call('HSET', KEYS[1], duty, holder, duty .. ':until', string.format('%d', now + term))
    rest, ours = term, true
  end
  left[#left + 1] = ours and rest or 0
end
return left
