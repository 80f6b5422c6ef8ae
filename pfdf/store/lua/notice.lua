-- Tells all workers that a long job starts or has ended, so that they do not take a busy store for dead.
local MAX_NOTICES = 100 -- Workers read each notice as it comes, so few need to be kept.

local notices_key = KEYS[1]

local job_name = ARGV[1]
local max_seconds = ARGV[2] -- For how long the job may keep the store busy, or 0 if it has ended.

redis.set_repl(redis.REPL_NONE) -- A notice is worth neither a sync to disk nor a copy on a replica.
-- Coming first, this also lets the script into a full store: see Change.allow_when_full.
redis.call('XTRIM', notices_key, 'MAXLEN', MAX_NOTICES)
redis.call('XADD', notices_key, '*', job_name, max_seconds)
