-- Lists a stream's consumer groups. Writes nothing.
--
-- KEYS[1]  the stream's prefix, which is never a key
-- KEYS[2]  the stream
-- KEYS[3]  the hash of groups
-- Reply    a map from each group to its lag, pending entries, consumers, and 1 if it
--          has a gap that is not handled yet
--#include events/lib_group.lua
local key, states = KEYS[2], KEYS[3]
local stream, reply = describe(key), {}
local function add(name, numbers)
  table.insert(reply, name)
  table.insert(reply, numbers)
end

for name, group in pairs(stream.groups) do
  local state, last = load_state(states, name), group['last-delivered-id']
  local read = state and state.last == last and state.read or group['entries-read']
  local gap = state and (state.gap ~= '' or loss(key, stream, name, state))
  local behind = lag(key, stream, last, read, stream.added and 1000 or math.max(stream.length, 1))
  add(name, {behind, group['pending'], group['consumers'], gap and 1 or 0})
end

for _, name in ipairs(redis.call('HKEYS', states)) do
  if not stream.groups[name] then
    add(name, {stream.length or 0, 0, 0, 1})
  end
end
return reply
