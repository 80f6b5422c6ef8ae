-- Runs several reading commands at one instant, and returns their replies in order. See Store.read_together.
--
-- KEYS: the key of each command.
-- ARGV: each command as JSON, without its key: {name, argument, argument, ...}.
local replies = {}
for index, key in ipairs(KEYS) do
  local command = cjson.decode(ARGV[index])
  replies[index] = redis.call(command[1], key, unpack(command, 2))
end
return replies
