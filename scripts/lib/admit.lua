--#include lib/announce.lua
--#include lib/header.lua
--#include lib/passes_fence.lua
--#include lib/put.lua
--#include lib/ticket.lua

-- Both stores' write.lua take these arguments, start with admit and end with
-- finish.
--
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   hold-off in microseconds
-- ARGV[4..] for each of at most 500 writes: the key; the entry; milliseconds to
--           live, or '' for ever; the ticket, or '' for no fence; and '' or the
--           name of a staged entry
--
-- Lua copies and hashes every byte of its arguments. So a client stages a large
-- entry: it SETs it under a name of its own, with a short TTL, just before the
-- script. In the entry's place it then passes only the header, through the tags.
--
-- Reply: {a byte for each write, which is '1' if it was stored and otherwise the
-- cause that passes_fence gives; new memberships}. If a staged entry is missing,
-- nothing is written and the reply is nil.

-- admit returns the writes that may be stored, a verdict for each of all, and the
-- keys for finish to remove. It judges each write as if those before it had been
-- stored already. It returns nothing if a staged entry is missing.
local function admit()
  local ARGV, lease_names, staged_lengths = ARGV, {}, nil
  for i = 1, (#ARGV - 3) / 5 do
    lease_names[i] = shard .. 'l:' .. ARGV[5 * i - 1]
    if ARGV[5 * i + 3] ~= '' then
      staged_lengths = staged_lengths or {}
      staged_lengths[i] = call('STRLEN', ARGV[5 * i + 3])
      if staged_lengths[i] == 0 then return end
    end
  end
  -- The server had room for the staged entries, which take most of what the writes
  -- need. It must not refuse the rest because of them; see lib/overdraft.lua.
  if staged_lengths then call('UNLINK', shard) end

  local leases, hold_off = call('MGET', unpack(lease_names)), tonumber(ARGV[3])
  local writes, verdicts, spent, ended = {}, {}, {}, {}
  for i, lease_name in ipairs(lease_names) do
    local key, entry, ttl, ticket, staged = unpack(ARGV, 5 * i - 1, 5 * i + 3)
    local tags, lease = tags_of(entry, header_end(entry)), not ended[key] and leases[i]
    local admitted, cause = true, nil
    if ticket ~= '' then admitted, cause = passes_fence(ticket, lease, key, tags, hold_off) end
    if admitted then
      writes[#writes + 1] = {
        key = key, name = shard .. 'e:' .. key, entry = entry, ttl = ttl, tags = tags, ticket = ticket,
        staged = staged, length = staged_lengths and staged_lengths[i],
      }
    elseif staged ~= '' then
      spent[#spent + 1] = staged
    end
    if lease and (admitted or holds(ticket, lease)) then spent[#spent + 1], ended[key] = lease_name, true end
    verdicts[i] = admitted and '1' or cause
  end
  return writes, table.concat(verdicts), spent
end

-- announce_writes publishes the notice and returns the previous one's token.
--
-- No notice is needed, and it returns '', if every write is a lease holder's and
-- its key has no entry. Such a write replaces nothing and says nothing new about the
-- source. A memory tier can have a copy only of an entry that Redis has evicted,
-- and it drops that copy on a purge of the copy's own tags, as it would have
-- without this write.
local function announce_writes(writes)
  local names = {}
  for i, write in ipairs(writes) do
    if write.ticket == '' or string.sub(write.ticket, -1) == ':' then break end -- no holder
    names[i] = write.name
  end
  if #names == #writes and call('EXISTS', unpack(names)) == 0 then return '' end
  return announce(head, ARGV[1], ARGV[2])
end

-- store makes a write's entry, staged or not, the value of its key.
local function store(write)
  if write.staged == '' then return put(write.name, write.entry, write.ttl) end
  call('RENAME', write.staged, write.name)
  if write.ttl == '' then call('PERSIST', write.name) else call('PEXPIRE', write.name, write.ttl) end
end

-- finish removes the leases that are over and the staged entries that were
-- refused, and returns the reply.
local function finish(verdicts, spent, added)
  if #spent > 0 then call('UNLINK', unpack(spent)) end
  return { verdicts, added }
end
