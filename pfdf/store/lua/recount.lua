-- Takes histories into the account. KEYS: meta. ARGV: record names, or none to note that all have been counted.
-- include history
redis.call('HDEL', KEYS[1], 'history_counted') -- Coming first, it lets the rest into a full store.
for _, name in ipairs(ARGV) do recount(name) end
settle(0, 0)
if #ARGV == 0 then redis.call('HSET', KEYS[1], 'history_counted', 1) end
