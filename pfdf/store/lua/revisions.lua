-- Returns, for each record that ARGV names, the revision of the write that last stored it, or nil if there is none.
local changed_key = KEYS[1]

local revisions = {}
for index, name in ipairs(ARGV) do
  revisions[index] = redis.call('ZSCORE', changed_key, name)
end
return revisions
