-- One step of a consumer: acknowledge, look for a gap, and take entries.
--
-- KEYS[1]   the stream's prefix, which is never a key
-- KEYS[2]   the stream
-- KEYS[3]   the hash of groups
-- ARGV[1…2] see lib/origin.lua
-- ARGV[3]   the group
-- ARGV[4]   the consumer
-- ARGV[5]   a token that was never used before
-- ARGV[6]   '1' if a missing group may be a new one, which on miniredis is no gap
-- ARGV[7]   the token of a gap that the consumer has handled, or ''
-- ARGV[8]   what to take: 'new' entries, the consumer's 'own' pending ones, or
--           anyone's that are 'idle'
-- ARGV[9]   how many at most; may be 0
-- ARGV[10]  for 'own' and 'idle', the cursor of the last reply, at first '0-0'
-- ARGV[11]  the milliseconds after which a pending entry is idle
-- ARGV[12]  the most bytes of one event, and about the most of all
-- ARGV      then the IDs to acknowledge
-- Reply     '', a map, the group's lag, and a list of IDs and events in turn. The
--           map has the state's gap, cause and last, the next cursor ('0-0' at
--           the end), and cut, which is '1' if entries were left out.
--           Those left out are the consumer's 'own' after that cursor.
--           In place of its event, an entry has '' if it has none, '-' if it is
--           no concern of the consumer, and '!' if the event is too large.
--
-- Invariant: the group never moves past a lost entry unless a gap is recorded
-- first, and the gap stays until a consumer says that it has handled it. So a
-- consumer may die at any moment.
--#include lib/origin.lua
--#include events/lib_group.lua
local key, states = KEYS[2], KEYS[3]
local name, consumer, token, first, handled = ARGV[3], ARGV[4], ARGV[5], ARGV[6] == '1', ARGV[7]
local mode, count, cursor, idle, most = ARGV[8], tonumber(ARGV[9]), ARGV[10], ARGV[11], tonumber(ARGV[12])

-- A full server refuses a script's first write, unless it is a removal.
redis.call('DEL', KEYS[1])

for from = 13, #ARGV, 1000 do
  redis.call('XACK', key, name, unpack(ARGV, from, math.min(from + 999, #ARGV)))
end

local state, stream = load_state(states, name), describe(key)
local changed = #ARGV > 12
if state and handled ~= '' and state.gap == handled then
  state.gap, changed = '', true
end
if state and state.origin ~= origin then
  if select(2, check(state.origin)) == 'ask' then return ASK_PRIMARIES end
  if rollback ~= '' then
    state.gap, state.cause = token, 'the server has restarted or failed over, and may have lost events'
  end
  changed = true
end

local function save()
  state.origin = origin
  redis.call('HSET', states, name, cjson.encode(state))
end

-- A group that has lost entries starts again before the first that is left.
local cause = loss(key, stream, name, state)
if cause then
  local new = first and not state and not stream.groups[name] and not may_evict_any_key()
  local harmless = new and is_miniredis()
  cause = new and 'the group did not exist' or cause
  state = {v = 1, gap = harmless and '' or token, cause = cause, last = '0-0', oldest = '0-0', covered = '0-0', read = 0, covered_count = 0}
  save()
  if stream.groups[name] then
    redis.call('XGROUP', 'DESTROY', key, name)
  end
  redis.call('XGROUP', 'CREATE', key, name, '0-0', 'MKSTREAM')
  stream = describe(key)
  if not stream.added and not stream.first then
    stream.tail = redis.call('XADD', key, '*', 'anchor', '')
  end
  state.read, state.covered, state.covered_count, changed = stream.removed or 0, stream.tail, stream.added or 0, true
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

local events, bytes, cut = {}, 0, '0'
for i, entry in ipairs(entries) do
  if bytes >= most then
    cursor, cut = entries[i - 1][1], '1'
    break
  end
  -- A pending entry that is gone has no fields, and a gap has covered it.
  local fields, event = entry[2], '-'
  if fields and fields[1] ~= 'anchor' then
    event = as_map(fields)['event'] or ''
  end
  if #event > most then
    event = '!'
  end
  bytes = bytes + #event
  events[2 * i - 1], events[2 * i] = entry[1], event
end
local progress = {'gap', state.gap, 'cause', state.cause, 'last', state.last, 'cursor', cursor, 'cut', cut}
return {'', progress, lag(key, stream, state.last, state.read, 1000), events}
