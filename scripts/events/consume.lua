-- One step of a consumer: acknowledge, look for a gap, and take entries.
--
-- KEYS[1]   the stream's prefix, which is never a key
-- KEYS[2]   the stream
-- KEYS[3]   the hash of groups
-- ARGV[1]   the group
-- ARGV[2]   the consumer
-- ARGV[3]   a token that was never used before
-- ARGV[4]   the epoch of the consumer's last reply; at first '', or '?' if a
--           group that has to be created is to count as a gap
-- ARGV[5]   the revision of that reply, or 0
-- ARGV[6]   the token of a gap that the consumer has handled, or ''
-- ARGV[7]   what to take: 'new' entries, the consumer's 'own' pending ones, or
--           anyone's that are 'idle'
-- ARGV[8]   how many at most; may be 0
-- ARGV[9]   for 'own' and 'idle', the cursor of the last reply, at first '0-0'
-- ARGV[10]  the milliseconds after which a pending entry is idle
-- ARGV[11]  the most bytes of one event, and about the most of all
-- ARGV      then the IDs to acknowledge
-- Reply     epoch, revision, the token of a gap or '', its cause, the ID of the
--           group's last entry, its lag, the next cursor ('0-0' at the end), 1
--           if entries were left out, and a list of IDs and events in turn.
--           Those left out are the consumer's 'own' after that cursor.
--           In place of its event, an entry has '' if it has none, '-' if it is
--           no concern of the consumer, and '!' if the event is too large.
--
-- Invariant: the group never moves past a lost entry unless a gap is recorded
-- first, and the gap stays until a consumer says that it has handled it. So a
-- consumer may die at any moment.
--#include events/lib_group.lua
--#include lib/server.lua
local key, states = KEYS[2], KEYS[3]
local name, consumer, token, epoch, revision = ARGV[1], ARGV[2], ARGV[3], ARGV[4], tonumber(ARGV[5])
local handled, mode, count, cursor, idle = ARGV[6], ARGV[7], tonumber(ARGV[8]), ARGV[9], ARGV[10]

-- A full server refuses a script's first write, unless it is a removal.
redis.call('DEL', KEYS[1])

for from = 12, #ARGV, 1000 do
  redis.call('XACK', key, name, unpack(ARGV, from, math.min(from + 999, #ARGV)))
end

local state, stream = load_state(states, name), describe(key)
local changed = #ARGV > 11
if state and handled ~= '' and state.gap == handled then
  state.gap, changed = '', true
end

local function save()
  state.revision = state.revision + 1
  redis.call('HSET', states, name, cjson.encode(state))
end

-- restart puts the group before the first entry that is left.
local function restart(cause)
  state = state or {v = 1, epoch = token, revision = 0, gap = '', cause = ''}
  if cause then
    state.gap, state.cause, state.revision = token, cause, math.max(state.revision, revision)
    state.last, state.oldest, state.covered, state.read, state.covered_count = '0-0', '0-0', '0-0', 0, 0
    save()
  end
  if stream.groups[name] then
    redis.call('XGROUP', 'DESTROY', key, name)
  end
  redis.call('XGROUP', 'CREATE', key, name, '0-0', 'MKSTREAM')
  stream = describe(key)
  if not stream.added and not stream.first then
    stream.tail = redis.call('XADD', key, '*', 'anchor', '')
  end
  state.last, state.oldest, state.read = '0-0', '0-0', stream.removed or 0
  state.covered, state.covered_count = stream.tail, stream.added or 0
  changed = true
end

local joined = epoch ~= '' and epoch ~= '?'
if not state and not stream.groups[name] and not joined then
  restart(epoch == '?' and 'the group did not exist' or may_evict_any_key() and 'the group did not exist, and may have been evicted' or nil)
elseif joined and state and state.epoch == epoch and state.revision < revision then
  restart('the server went back to older data')
elseif joined and state and state.epoch ~= epoch and state.cause == '' then
  restart('the group was lost, and another consumer took it for new')
else
  local cause = loss(key, stream, name, state)
  if cause then
    restart(cause)
  end
end

local entries = {}
local function read(after)
  local reply = redis.call('XREADGROUP', 'GROUP', name, consumer, 'COUNT', count, 'STREAMS', key, after)
  return reply and reply[1] and reply[1][2] or {}
end

if count > 0 and state.gap == '' then
  if mode == 'new' then
    entries = read('>')
    if #entries > 0 then
      state.last, state.read, changed = entries[#entries][1], math.max(state.read, stream.removed or 0) + #entries, true
    end
    -- Deleted entries make the count drift. At the end it is known again.
    if stream.added and state.last == stream.tail then
      state.read = stream.added
    end
  elseif mode == 'own' then
    entries = read(cursor)
    cursor = #entries < count and '0-0' or entries[#entries][1]
  else
    local reply = redis.call('XAUTOCLAIM', key, name, consumer, idle, cursor, 'COUNT', count)
    cursor, entries = reply[1], reply[2]
    -- A consumer that is only quiet comes back with its next read.
    for _, other in ipairs(redis.call('XINFO', 'CONSUMERS', key, name)) do
      other = as_map(other)
      if other['name'] ~= consumer and other['pending'] == 0 and other['idle'] > 10 * tonumber(idle) then
        redis.call('XGROUP', 'DELCONSUMER', key, name, other['name'])
      end
    end
  end
end

if changed then
  state.oldest = redis.call('XPENDING', key, name)[2] or state.last
  save()
end

local events, most, bytes, cut = {}, tonumber(ARGV[11]), 0, 0
for i, entry in ipairs(entries) do
  if bytes >= most then
    cursor, cut = entries[i - 1][1], 1
    break
  end
  -- A pending entry that is gone has no fields, and a gap has covered it.
  local fields, event = entry[2], '-'
  if fields and fields[1] == 'event' then
    event = fields[2]
  elseif fields and fields[1] ~= 'anchor' then
    event = as_map(fields)['event'] or ''
  end
  if #event > most then
    event = '!'
  end
  bytes = bytes + #event
  events[2 * i - 1], events[2 * i] = entry[1], event
end
return {state.epoch, state.revision, state.gap, state.cause, state.last, lag(key, stream, state.last, state.read, 1000), cursor, cut, events}
