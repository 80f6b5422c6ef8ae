-- Brings the account of some histories up to date, and then drops history that is beyond the budget.
-- KEYS: meta.
-- ARGV: the budget in bytes; 'all' to count each history, or 'outdated' for those that were written since their last
--       count; then the names of applications' records.
-- include history
redis.call('HDEL', KEYS[1], '') -- Lets the script into a full store: see Change.allow_when_full.
local count = ARGV[2] == 'all' and recount or correct_account
for index = 3, #ARGV do count(ARGV[index]) end
settle(tonumber(ARGV[1]), 5000)
