-- Brings the account of some histories up to date, and then drops history that is beyond the budget.
-- KEYS: meta.
-- ARGV: the budget in bytes; 'all' to count each history, or 'outdated' for those that were written since their last
--       count; then the names of applications' records.
-- include history
redis.call('HDEL', KEYS[1], '') -- A full store judges a script by its first write. This one takes no memory.
local count = ARGV[2] == 'all' and recount or correct_account
for index = 3, #ARGV do count(ARGV[index]) end
settle(tonumber(ARGV[1]), 5000)
