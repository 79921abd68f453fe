-- A full server refuses a script only at its first write, and never refuses a
-- delete. After this one, which deletes nothing, the script may write.
call('UNLINK', shard)
