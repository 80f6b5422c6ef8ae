-- Reads a transaction and the applications that a request concerns, all at one instant. See ../stored_state.py.
--
-- Returns a flat list. It starts with the transaction's record, and the numbers of applications and of PFDs that the
-- AF has. Then come four values for each application: its external id, its entry in `owners`, its internal id, and its
-- record. Whatever does not exist is nil in the reply.
-- If the transaction has more applications than the script may read, it returns only their number.
local records_key = KEYS[1]
local owners_key = KEYS[2]
local counts_key = KEYS[3]
local members_key = KEYS[4] -- The set of the external ids of the transaction's applications.

local transaction_name = ARGV[1] -- The name of the transaction's record.
local application_count_field = ARGV[2] -- The AF's two fields in `counts`.
local pfd_count_field = ARGV[3]
local max_members = tonumber(ARGV[4]) -- 0 to read only the applications that the request names.
local named_ids_json = ARGV[5] -- For each of those, a pair: its external id, and the internal id that it would get.

local member_count = 0
if max_members > 0 then member_count = redis.call('SCARD', members_key) end
if member_count > max_members then return member_count end

local usage = redis.call('HMGET', counts_key, application_count_field, pfd_count_field)
local reply = {redis.call('HGET', records_key, transaction_name), usage[1], usage[2]}
local is_in_reply = {}

-- Adds an application to the reply, once. `default_id` is its internal id if nobody owns the external id.
local function add_application(external_id, default_id)
  if is_in_reply[external_id] then return end
  is_in_reply[external_id] = true
  local owner_entry = redis.call('HGET', owners_key, external_id)
  local internal_id = owner_entry or default_id
  local length = #reply
  reply[length + 1] = external_id
  reply[length + 2] = owner_entry
  reply[length + 3] = internal_id
  reply[length + 4] = redis.call('HGET', records_key, 'a:' .. internal_id)
end

for _, id_pair in ipairs(cjson.decode(named_ids_json)) do
  add_application(id_pair[1], id_pair[2])
end
if member_count > 0 then
  for _, external_id in ipairs(redis.call('SMEMBERS', members_key)) do
    add_application(external_id, external_id)
  end
end
return reply
