-- Outdates every page that was modified before now, and keeps the pairs.
--
-- KEYS, ARGV 1-6  see lib_write.lua
-- Reply  a receipt
--
-- Invariant: the time never moves backwards, and a full server cannot refuse it.
-- It is kept apart from `lost`, which also puts pairs in doubt.
--#include manifest/lib_write.lua
bypassMemoryLimit()
if not build then createBuild() end
raise('cleared', now())
return finish()
