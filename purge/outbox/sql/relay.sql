-- What a relay calls. These run as the role that installed them, for any caller that
-- may empty the outbox, so a relay's role needs rights on the tables alone.

create or replace function tagevict.relay_role() returns name
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  caller name := coalesce(nullif(current_setting('role'), 'none'), session_user);
begin
  if not has_table_privilege(caller, 'tagevict.outbox', 'delete') then
    raise 'permission denied: the role % may not relay the outbox', caller using errcode = 'insufficient_privilege';
  end if;
  return caller;
end $$;

-- Reports that a relay runs, and returns the target that has the outbox: this one,
-- unless another's relay has reported lately. A target that takes over from another
-- has missed that one's purges, so it is cleared, and its stages start afresh.
create or replace function tagevict.relay_claim(name text) returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
  recorded tagevict.state;
begin
  perform tagevict.relay_role(), tagevict.ensure_state();
  select * into recorded from tagevict.state for update;
  if recorded.target <> name then
    if recorded.claimed_until > now() then
      return recorded.target;
    end if;
    with later as (delete from tagevict.queue where stage > 0 returning clear, tag)
    insert into tagevict.queue (stage, clear, tag) select distinct 0, clear, tag from later
    on conflict (stage, clear, tag) do update set xid = excluded.xid;
    perform tagevict.request_clear();
  end if;
  update tagevict.state set target = name, relay_seen = now(), claimed_until = now() + interval '10 s', running = (
    select coalesce(jsonb_object_agg(key, value), '{}') from jsonb_each(recorded.running)
    where exists (select from tagevict.outbox where xid = key::xid8)
  ) || (select coalesce(jsonb_object_agg(xid::text, now()), '{}') from pg_snapshot_xip(pg_current_snapshot()) xid);
  return name;
end $$;

-- Returns the tables that need relay_repair, and purges for migrations.
create or replace function tagevict.relay_check() returns oid[]
language plpgsql security definer set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  digest text := tagevict.catalog_digest();
  roots oid[] := '{}';
begin
  perform tagevict.relay_role();
  if digest is distinct from (select checked from tagevict.state) then
    roots := array(select root from tagevict.tables_to_repair order by 1);
    update tagevict.state set checked = case when roots = '{}' then digest end;
  end if;
  perform tagevict.note_migration();
  update tagevict.state set repeat_at = clock_timestamp() + interval '2 s' where repeat_tag is not null and repeat_at is null;
  perform tagevict.add(array[repeat_tag], null) from (select repeat_tag from tagevict.state where repeat_at <= now() for update) due;
  update tagevict.state set repeat_tag = null, repeat_at = null where repeat_at <= now();
  return roots;
end $$;

-- Repairs a table, and reports false if that must wait for another transaction. Only
-- a role that may call refresh has rows read and triggers mended. Writes queue behind
-- the wait for a lock, so that is short, and ends before any is a deadlock's victim.
-- There is no wait at all behind a VACUUM or an index build, which may take hours.
create or replace function tagevict.relay_repair(root oid) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '250ms' set jit = off as $$
declare
  trusted boolean := has_function_privilege(tagevict.relay_role(), 'tagevict.refresh()', 'execute');
  busy boolean := exists (
    select from pg_locks l join tagevict.members(root) m on m.relation = l.relation
    where granted and database = (select oid from pg_database where datname = current_database())
      and mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock'));
begin
  perform pg_advisory_xact_lock(8386097666616550260);
  perform tagevict.bind_templates();
  begin
    perform tagevict.repair(root, may_read_rows => trusted, may_mend => trusted and not busy and has_table_privilege(root, 'trigger'), new_rules => false);
    perform tagevict.drop_unused();
  exception when lock_not_available or insufficient_privilege then
    perform tagevict.repair(root, may_read_rows => trusted, may_mend => false, new_rules => false);
  end;
  return true;
exception when lock_not_available then
  return false;
end $$;

-- Returns the tags of changes. If some cannot be known, the target is cleared.
-- Other purges wait while a lookup does, so the wait for a lock is short.
create or replace function tagevict.relay_expand(changes text[]) returns text[]
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '250ms' as $$
declare
  tags text[];
begin
  perform tagevict.relay_role();
  perform tagevict.request_clear(substring(change from '^clear (.*)')) from unnest(changes) change where change like 'clear %';
  tags := array(select tagevict.expand(changes));
  if array_position(tags, null) is not null then
    perform tagevict.request_clear('the parent of a foreign key');
  end if;
  return array_remove(tags, null);
end $$;
