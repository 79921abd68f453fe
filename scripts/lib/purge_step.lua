--#include lib/announce.lua
--#include lib/tag_lock.lua

-- The purge scripts of both stores take these arguments and call end_step.
--
-- ARGV[1]   channel
-- ARGV[2]   notice that names the tags, or '' for none
-- ARGV[3]   purger: a random number from 1 to 2^52, the same for the whole purge
-- ARGV[4]   stage: 'alone' if the purge may end with this script, 'first' if the
--           script is to lock the tags, 'sole' if it is to try for a sole lock, or
--           'later' if they are locked already; see lib/tag_lock.lua
-- ARGV[5]   microseconds that a lock lasts, always ten seconds; store/hold.lua
--           renews and ends it
-- ARGV[6]   budget: about how many members the step may examine
-- ARGV[7]   as the script says
-- ARGV[8..] the tags, at most 1,000
local tags = { unpack(ARGV, 8) }

-- end_step fences the tags as the stage asks, and publishes the notice. `wrote`
-- says that the step has changed something.
local function end_step(stage, wrote)
  if stage == 'alone' then
    stamp('#', tags, ARGV[3])
  elseif stage ~= 'later' then
    set_lock(tags, ARGV[3], tonumber(ARGV[5]), stage == 'sole')
  elseif not wrote then
    -- The step may rely on another purger's deletes. WAIT covers those only if
    -- this connection has written after them.
    tick(ARGV[3])
  end
  if ARGV[2] ~= '' then announce(head, ARGV[1], ARGV[2]) end
end
