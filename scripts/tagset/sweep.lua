-- Runs one sweep by itself, for a write that a full server refused.
--
-- KEYS   see lib/names.lua
-- Reply: {members examined, members removed}.
--
-- Invariant: no live membership is removed.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/sweep.lua

return { sweep(1000, nil) }
