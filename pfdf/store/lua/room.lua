-- Makes room in a full store by dropping history. KEYS: meta. ARGV: about how many bytes.
-- Returns 1, or 0 if there was none to drop; then it asks for tombstones to be dropped.
-- include history
redis.call('HDEL', KEYS[1], 'full') -- Coming first, it lets the rest into a full store.
if redis.call('EXISTS', ages) == 0 then
  redis.call('HSET', KEYS[1], 'full', 1)
  return 0
end
settle(history_bytes() - ARGV[1], 5000)
return 1
