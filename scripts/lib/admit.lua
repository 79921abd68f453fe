--#include lib/announce.lua
--#include lib/fill_needs_notice.lua
--#include lib/header.lua
--#include lib/passes_fence.lua
--#include lib/put.lua
--#include lib/staged.lua
--#include lib/ticket.lua

-- Both stores' write.lua take these arguments, start with admit and end with
-- finish.
--
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   hold-off in microseconds
-- ARGV[4..] for each of at most 500 writes: the key; the entry; milliseconds to
--           live, or '' for ever; the ticket, or '' for no fence; and '' or the
--           name of a staged entry, in whose place only its header, through the
--           tags, is passed
--
-- Reply: {a byte for each write, which is '1' if it was stored and otherwise the
-- cause that passes_fence gives; new memberships}. It is nil if a staged entry is
-- missing.

-- admit returns the writes that may be stored, a verdict for each of all, and the
-- keys for finish to remove. It judges each write as if those before it had been
-- stored already. It returns nothing if a staged entry is missing.
local function admit()
  local ARGV, lease_names, staged_names = ARGV, {}, {}
  for i = 1, (#ARGV - 3) / 5 do
    lease_names[i] = shard .. 'l:' .. ARGV[5 * i - 1]
    if ARGV[5 * i + 3] ~= '' then staged_names[#staged_names + 1] = ARGV[5 * i + 3] end
  end
  if #staged_names > 0 and not find_staged(unpack(staged_names)) then return end

  local leases, hold_off = call('MGET', unpack(lease_names)), tonumber(ARGV[3])
  local writes, verdicts, spent, ended = {}, {}, {}, {}
  for i, lease_name in ipairs(lease_names) do
    local key, entry, ttl, ticket, staged = unpack(ARGV, 5 * i - 1, 5 * i + 3)
    local tags, lease = tags_of(entry, header_end(entry)), not ended[key] and leases[i]
    local admitted, cause = true, nil
    if ticket ~= '' then admitted, cause = passes_fence(ticket, lease, key, tags, hold_off) end
    if admitted then
      local name = shard .. 'e:' .. key
      writes[#writes + 1] = { key = key, name = name, entry = entry, ttl = ttl, tags = tags, ticket = ticket, staged = staged }
    elseif staged ~= '' then
      spent[#spent + 1] = staged
    end
    if lease and (admitted or holds(ticket, lease)) then spent[#spent + 1], ended[key] = lease_name, true end
    verdicts[i] = admitted and '1' or cause
  end
  return writes, table.concat(verdicts), spent
end

-- announce_writes publishes the notice and returns the previous one's token, or ''
-- if the writes need no notice.
local function announce_writes(writes)
  local names = {}
  for i, write in ipairs(writes) do
    if write.ticket == '' or string.sub(write.ticket, -1) == ':' then break end -- no holder
    names[i] = write.name
  end
  if #names == #writes and not fill_needs_notice(names, call('EXISTS', head) == 1) then return '' end
  return announce(head, ARGV[1], ARGV[2])
end

-- store makes a write's entry, staged or not, the value of its key.
local function store(write)
  if write.staged == '' then put(write.name, write.entry, write.ttl) else put_staged(write.name, write.staged, write.ttl) end
end

-- finish removes the leases that are over and the staged entries that were
-- refused, and returns the reply.
local function finish(verdicts, spent, added)
  if #spent > 0 then call('UNLINK', unpack(spent)) end
  return { verdicts, added }
end
