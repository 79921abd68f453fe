-- What an install and a relay do about the state of the tables.

-- Takes back what PUBLIC and default privileges have given on a new object.
create or replace function tagevict.make_private(object text, acl aclitem[], owner oid) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  role text;
begin
  for role in select 'public' union select grantee::regrole::text from aclexplode(acl) where grantee not in (0, owner) loop
    execute format('revoke all on %s from %s', object, role);
  end loop;
end $$;

-- Gives a table and its partitions the triggers that they should have. PostgreSQL
-- copies a row trigger to every partition, later ones too.
create or replace function tagevict.mend(root regclass) returns void
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning set check_function_bodies = off as $$
declare
  body text := tagevict.trigger_sql(root);
  func text := format('tagevict.tagevict_%s()', md5(body));
  -- Two tables' triggers differ in name, so that one table can be attached to the other.
  name text := 'tagevict_' || md5(root::text);
  t record;
begin
  for t in
    select lookup as query from tagevict.trigger_templates(root) where lookup is not null
    union select query from tagevict.auto_lookups where relation = root and tagevict.whole_table(root) is not null
  loop
    if to_regproc('tagevict.' || tagevict.lookup_name(t.query)) is null then
      execute format('create function tagevict.%I(text[]) returns table (key text, tag text) language sql stable as %L', tagevict.lookup_name(t.query), t.query);
    end if;
  end loop;
  if to_regprocedure(func) is null then
    -- What cannot run fails now, and not in the application's next write.
    execute format('select %s from (select (null::%s).*) r limit 0', tagevict.tags_sql(root, 'r', false, false), root);
    execute format('create function %s returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as %L', func, body);
    perform tagevict.make_private('function ' || func, proacl, proowner) from pg_proc where oid = func::regprocedure;
  end if;
  -- Whoever adds a partition copies the trigger, and needs this right for that.
  execute format('grant execute on function %s to %s', func, (select relowner::regrole from pg_class where oid = root));

  for t in
    select relation, tgname from tagevict.members(root) join pg_trigger on tgrelid = relation join pg_proc p on p.oid = tgfoid
    where pronamespace = 'tagevict'::regnamespace and tgtype & 1 = 1 and tgparentid = 0 and (relation <> root or tgname <> name)
  loop
    execute format('drop trigger %I on %s', t.tgname, t.relation);
  end loop;
  if exists (select from tagevict.members(root) where row_mode <> 'on' or not exists (select from pg_trigger where tgrelid = relation and tgfoid = func::regprocedure)) then
    execute format('create or replace trigger %I after insert or update or delete on %s for each row execute function %s', name, root, func);
  end if;
  for t in select * from tagevict.members(root) where row_mode <> 'on' or truncate_mode <> 'on' loop
    execute format('create or replace trigger tagevict_truncate before truncate on %s execute function tagevict.on_truncate()', t.relation);
    if t.owned then
      execute format('alter table %s enable always trigger %I, enable always trigger tagevict_truncate', t.relation, name);
    end if;
  end loop;
end $$;

-- Has the relay clear its target, because of a table or of the whole database.
create or replace function tagevict.request_clear(table_name text default '') returns void
language sql set search_path = pg_catalog, pg_temp as $$
  insert into tagevict.queue (stage, clear, tag) values (0, true, table_name) on conflict (stage, clear, tag) do update set xid = excluded.xid
$$;

-- Purges for what a table's triggers may have missed since it was last seen.
--
-- If rows have only come, or changed in columns that no tag is made of, their tags
-- can be read from the table. Otherwise some tags are no longer known, and the target
-- is cleared. The rows are read even then, for a target that cannot be.
-- It returns what it did: 'clear', 'rows' or null.
create or replace function tagevict.purge_unseen(root regclass, recorded tagevict.tables, may_read_rows boolean, mending boolean) returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  actual record := tagevict.survey(root);
  lost boolean := not recorded.fingerprints <@ coalesce(actual.fingerprints, '{}');
  to_read regclass[];
  relation regclass;
begin
  if recorded.root is not null then
    select lost or coalesce(bool_or(not seen_since_attached), false), array_agg(m.relation) into lost, to_read
    from tagevict.members(root) m where fingerprint <> all (recorded.fingerprints);
    if actual.column_fingerprints <> recorded.column_fingerprints then
      to_read := array[root];
      lost := lost or exists (select from tagevict.template_columns c where c.relation = root and source is null) or exists (
        select from tagevict.trigger_templates(root) t join pg_attribute on attrelid = root and attname::text = any (t.columns)
        where actual.column_fingerprints[attnum] is distinct from recorded.column_fingerprints[attnum]);
    end if;
  end if;
  if mending or actual.up_to_date then
    lost := lost or recorded.repeat_purge is not distinct from 'clear';
    to_read := case when recorded.repeat_purge = 'rows' and actual.fingerprints is not null then array[root] else to_read end;
  end if;
  -- The fingerprints of a table without its trigger follow statistics, which lag.
  if (mending or recorded.root is null) and exists (
    select from tagevict.members(root) m join pg_class c on c.oid = m.relation
    where row_mode <> 'on' and relkind = 'r' and (relfilenode <> c.oid or pg_stat_get_tuples_inserted(c.oid) > 0 or pg_relation_size(c.oid) > 0)
  ) then
    lost := true;
  end if;
  if lost then
    to_read := case when actual.fingerprints is not null and (mending or actual.all_on) then array[root] end;
  end if;
  begin
    foreach relation in array coalesce(to_read, '{}') loop
      if not may_read_rows then
        lost := true;
      elsif not tagevict.add_rows(relation, 100000) then
        lost := true;
      end if;
    end loop;
  exception when insufficient_privilege then
    lost := true;
  end;
  if lost then
    perform tagevict.request_clear(coalesce(recorded.name, root::text));
  end if;
  return case when lost then 'clear' when to_read is not null then 'rows' end;
end $$;

-- Purges for what a table's triggers have missed, mends them if it may, and records
-- the table as it is then. Nothing is purged for a table that is new to the rules.
create or replace function tagevict.repair(root regclass, may_read_rows boolean, may_mend boolean, new_rules boolean) returns void
language plpgsql set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan as $$
declare
  recorded tagevict.tables := (select t from tagevict.tables t where t.root = repair.root);
  wanted boolean := exists (select from tagevict.wanted_tables w where w.root = repair.root);
  actual record := tagevict.survey(root);
  mending boolean := wanted and may_mend and not (actual.up_to_date and actual.all_on);
  purged text;
  repeat_purge text;
begin
  -- No migration may come between the look at the old triggers and the new ones.
  if mending and has_table_privilege(root, 'update') then
    execute format('lock table %s in share row exclusive mode', root);
    actual := tagevict.survey(root);
  end if;
  if recorded.has_rules or actual.has_rules and not new_rules then
    purged := tagevict.purge_unseen(root, recorded, may_read_rows, mending);
  end if;
  if mending then
    perform tagevict.mend(root);
    actual := tagevict.survey(root);
  end if;

  delete from tagevict.tables t where t.root = repair.root;
  if not wanted then
    delete from tagevict.templates where relation = root;
    return;
  end if;
  -- A trigger that is still out of date goes on missing changes. For the parent of a
  -- foreign key, that may be for a change to the child, which leaves no trace here.
  if not actual.up_to_date then
    repeat_purge := coalesce(least(purged, recorded.repeat_purge), -- of which 'clear' is the lesser
      (select 'clear' from tagevict.bound_templates where coalesce(pg_partition_root(parent), parent) = root limit 1));
  end if;
  update tagevict.templates t set names = tagevict.column_names(root)
  where relation = root and not exists (select from tagevict.template_columns where id = t.id and (moved or source is null));
  insert into tagevict.tables values (root, root::text, actual.has_rules, actual.fingerprints, actual.column_fingerprints, repeat_purge,
    case when actual.up_to_date and tagevict.whole_table(root) is not null then tagevict.key_columns(root) end,
    (select coalesce(jsonb_agg(jsonb_build_object('column', via, 'parent', parent::oid::bigint, 'references', key, 'keys', keys) order by via), '[]')
      from tagevict.auto_joins where relation = root));
end $$;

-- Drops the generated functions that nothing calls.
create or replace function tagevict.drop_unused() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  func regprocedure;
begin
  for func in
    with generated as (select oid, proname, prosrc, exists (select from pg_trigger where tgfoid = p.oid) as used
      from pg_proc p where pronamespace = 'tagevict'::regnamespace and proname ~ '^(tagevict|lookup)_([0-9a-f]{32})$')
    select oid from generated g
    where not used and (proname ~ '^tagevict'
      or not exists (select from generated where used and strpos(prosrc, g.proname) > 0)
        and not exists (select from tagevict.outbox where changes is not null))
  loop
    execute format('drop function %s', func);
  end loop;
end $$;

-- Purges every automatic tag if there has been a migration. A reader goes by what it
-- knew for a second more, so relay_check purges them again after that.
create or replace function tagevict.note_migration() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  digest text := tagevict.migration_digest();
  tag text;
begin
  select 'pg:' || auto_id into tag from tagevict.state where auto_digest is distinct from digest for update;
  if found then
    update tagevict.state set auto_digest = digest,
      auto_version = greatest(auto_version + 1, extract(epoch from clock_timestamp()) * 1000000), -- which no reinstall repeats
      auto_id = (select left(md5(system_identifier || '/' || current_database()), 6) from pg_control_system() where digest is not null),
      repeat_tag = coalesce(tag, repeat_tag), repeat_at = null;
    -- Entries may be left from an earlier install, which had the same ID.
    perform tagevict.add(array[coalesce(tag, 'pg:' || auto_id)], null) from tagevict.state;
  end if;
end $$;

-- A database that was made from a schema-only dump has no state, and none of the
-- rows that a cache may hold.
create or replace function tagevict.ensure_state() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if not exists (select from tagevict.state) then
    insert into tagevict.state default values on conflict do nothing;
    perform tagevict.request_clear();
  end if;
end $$;

-- Names what is wrong with the rules, or returns null.
create or replace function tagevict.mistakes() returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select string_agg(distinct mistake, '; ') from (
    select format('there is no table %s', to_json(name)) from tagevict.rules
    where (texts is not null or columns <> '{}') and name not in (select name from tagevict.ruled_tables)
    union all
    select format('table %s has no column %s', relation, to_json(name))
      || case when strpos(name, '.') > 0 then ', nor a foreign key of one column that leads to it' else '' end
    from tagevict.template_columns where source is null
    union all
    select format('table %s has no column %s', relation, to_json(name)) from tagevict.templates, unnest(ignored) name where name <> all (names)
    union all
    select format('column %s of %s %s', to_json(name), relation, flaw) from tagevict.template_columns where flaw is not null
    union all
    select format('column %s of %s cannot narrow tags: it must be an integer, uuid, boolean, enum or case-sensitive text, and among the first 16 keys', to_json(name), relation)
    from tagevict.templates, unnest(columns) name where texts is null and name = any (names) and name <> all (tagevict.key_columns(relation))
    union all
    select format('a template of %s follows a foreign key, so it can have no other column of that table', relation) from tagevict.bound_templates where mixes_tables
  ) m(mistake)
$$;

create or replace function tagevict.configure(config jsonb) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if config <> tagevict.config() then
    execute format('create or replace function tagevict.config() returns jsonb language sql stable as %L', format('select %L::jsonb', config));
  end if;
end $$;

-- Replaces the rules, unless config is null, and makes the triggers fit them. Only a
-- table whose triggers change is locked. Writes queue behind that, so it gives up.
create or replace function tagevict.install(config jsonb) returns void
language plpgsql set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  locking regclass;
  t record;
begin
  perform pg_advisory_xact_lock(8386097666616550260);
  perform tagevict.ensure_state();
  perform tagevict.bind_templates();
  for locking in select root from tagevict.tables_to_repair order by 1 loop
    perform tagevict.repair(locking, may_read_rows => true, may_mend => false, new_rules => false);
  end loop;

  perform tagevict.configure(config);
  delete from tagevict.templates;
  perform tagevict.bind_templates();
  if tagevict.mistakes() is not null then
    raise '%', tagevict.mistakes() using errcode = 'TE001';
  end if;
  for t in
    select tgname, tgrelid::regclass as relation from pg_trigger join pg_proc p on p.oid = tgfoid
    where pronamespace = 'tagevict'::regnamespace and tgparentid = 0
      and coalesce(pg_partition_root(tgrelid), tgrelid::regclass) not in (select root from tagevict.wanted_tables)
  loop
    locking := t.relation;
    execute format('drop trigger %I on %s', t.tgname, t.relation);
  end loop;
  delete from tagevict.tables where root not in (select root from tagevict.wanted_tables);
  for locking in
    select root from tagevict.wanted_tables w, tagevict.survey(root) s
    where not (s.up_to_date and s.all_on and exists (select from tagevict.tables r where r.root = w.root and r.has_rules = s.has_rules)) order by 1
  loop
    perform tagevict.repair(locking, may_read_rows => true, may_mend => true, new_rules => true);
  end loop;
  perform tagevict.drop_unused();
  perform tagevict.note_migration();
exception when lock_not_available then
  raise '% is in use by another transaction, so nothing was changed; try again when that has ended',
    coalesce('table ' || locking::text, 'the schema tagevict') using errcode = 'lock_not_available';
end $$;

-- Makes the triggers fit the stored rules and the tables as they are now.
create or replace function tagevict.refresh() returns void
language plpgsql set search_path = pg_catalog, pg_temp set lock_timeout = '5s' as $$
begin
  perform tagevict.install(null);
end $$;
