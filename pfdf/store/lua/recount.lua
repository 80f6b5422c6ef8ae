-- Brings the account of some histories up to date.
--
-- KEYS: as history.lua says.
-- ARGV: 'all' to count each history, or 'outdated' for those that were written since their last count; then the names
--       of applications' records.
-- include history
redis.call('HDEL', meta_key, '') -- Lets the script into a full store: see Change.allow_when_full.
local count = ARGV[1] == 'all' and recount or correct_account
for index = 2, #ARGV do count(ARGV[index]) end
save_sum()
