--#include lib/announce.lua
--#include lib/fence.lua

-- Both stores' purge scripts take these arguments and end with end_step.
--
-- ARGV[1]   channel
-- ARGV[2]   notice that names the tags
-- ARGV[3]   purger: a random number from 1 to 2^52, the same for the whole purge
-- ARGV[4]   'alone' for the first step of a purge of one shard, 'first' for the
--           first step of one that goes on elsewhere, else 'later'
-- ARGV[5]   microseconds that a closure lasts
-- ARGV[6]   budget: about how many members the step may examine
-- ARGV[7]   place: where the last step stopped, or ''
-- ARGV[8..] the tags, at most 1,000, the same in every step
--
-- Reply: {entries removed, place or '' when the shard is done, 1 if this step
-- closed the tags}. Closed tags are reopened with store/hold.lua.
local tags = { unpack(ARGV, 8) }

local function end_step(removed, place)
  local stage, closes = ARGV[4], 0
  if stage == 'alone' and place == '' then
    stamp(tags, ARGV[3])
  elseif stage ~= 'later' then
    close(tags, ARGV[3], tonumber(ARGV[5]))
    closes = 1
  elseif removed == 0 then
    -- The step may rely on another purger's deletes. WAIT covers those only if
    -- this connection has written after them.
    tick(ARGV[3])
  end
  if stage ~= 'later' or place == '' then announce(head, ARGV[1], ARGV[2]) end
  return { removed, place, closes }
end
