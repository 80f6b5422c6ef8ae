-- Tells all workers of a long job. KEYS: notices. ARGV: the job's name, and its most seconds or 0 at its end.
redis.set_repl(redis.REPL_NONE) -- Worth neither a sync to disk nor a replica.
redis.call('XTRIM', KEYS[1], 'MAXLEN', 100) -- Coming first, it lets the next write into a full store.
redis.call('XADD', KEYS[1], '*', ARGV[1], ARGV[2])
