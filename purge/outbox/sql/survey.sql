-- How changes that fire no trigger are noticed: each leaves a trace in the catalog.
-- An event trigger would need a superuser. Nothing here locks a table.

-- A table and its partitions, with the state of their triggers.
--
-- A fingerprint is the same for as long as the triggers have seen every change. A catalog
-- row's xmin moves with each ALTER, even one that is undone, but not with VACUUM or
-- ANALYZE. While a trigger is off, the fingerprint follows what the trigger would see.
create or replace function tagevict.members(root regclass)
returns table (relation regclass, owned boolean, row_mode text, truncate_mode text, row_triggers text[], fingerprint text, seen_since_attached boolean)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return query
  with recursive tree as (
    select root::oid as id
    union all
    select inhrelid from tree join pg_inherits on inhparent = id join pg_class on oid = inhrelid where relispartition)
  select c.oid::regclass, o.owned, g.row_mode, g.truncate_mode, g.row_triggers,
    concat_ws(' ', c.oid, c.oid::regclass, i.xmins, g.xmins,
      case when g.truncate_mode in ('missing', 'disabled') then c.relfilenode end,
      case when g.row_mode in ('missing', 'disabled') then
        pg_stat_get_tuples_inserted(c.oid) + pg_stat_get_tuples_updated(c.oid) + pg_stat_get_tuples_deleted(c.oid) end),
    -- Its row trigger came with the attachment, and it has never been truncated.
    coalesce(i.xmins = any (g.cloned_xmins), false) and c.relfilenode in (0, c.oid)
  from tree join pg_class c on c.oid = id,
    lateral (select pg_has_role(relowner, c.relowner, 'usage') as owned from pg_class where oid = 'tagevict.outbox'::regclass) o,
    lateral (select string_agg(xmin::text, ',' order by inhseqno) as xmins from pg_inherits where inhrelid = c.oid) i,
    lateral (
      select coalesce(max(mode) filter (where each_row), 'missing') as row_mode,
        coalesce(max(mode) filter (where not each_row), 'missing') as truncate_mode,
        array_agg(tgname || ' ' || proname) filter (where each_row) as row_triggers,
        array_agg(t.xmin::text) filter (where tgparentid <> 0) as cloned_xmins,
        string_agg(t.xmin::text, ',' order by tgname) as xmins
      from pg_trigger t join pg_proc p on p.oid = tgfoid, lateral (
        -- Only an owner can make a trigger fire for logical replication too.
        select tgtype & 1 = 1 as each_row,
          case when tgenabled = 'A' or tgenabled = 'O' and not o.owned then 'on' when tgenabled = 'O' then 'not ALWAYS' else 'disabled' end as mode) m
      where tgrelid = c.oid and pronamespace = 'tagevict'::regnamespace) g
  where c.relkind in ('r', 'p');
end $$;

-- A table as it is now. It is up to date if its row trigger runs the code that it should.
-- This runs for every table after a migration, and would spend most of its time planning.
create or replace function tagevict.survey(root regclass,
  out has_rules boolean, out fingerprints text[], out column_fingerprints text[], out up_to_date boolean, out all_on boolean)
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan as $$
declare
  wanted text[] := array[format('tagevict_%s tagevict_%s', md5(root::text), md5(tagevict.trigger_sql(root)))];
begin
  has_rules := exists (select from tagevict.trigger_templates(root)) or exists (select from tagevict.templates where relation = root and texts is not null);
  select array_agg(fingerprint order by fingerprint), bool_and(row_triggers is not distinct from wanted), bool_and(row_mode = 'on' and truncate_mode = 'on')
  into fingerprints, up_to_date, all_on from tagevict.members(root);
  -- A template that cannot be used purges nothing, so its return is a gap like any other.
  if has_rules and fingerprints is not null then
    fingerprints := fingerprints || array(
      select 'unusable ' || texts::text from tagevict.bound_templates where relation = root and (not resolved or mixes_tables) order by 1);
  end if;
  -- The owner of a partitioned table needs this right to add a partition.
  up_to_date := up_to_date and not exists (
    select from pg_class c join pg_trigger on tgrelid = c.oid
    where c.oid = root and relkind = 'p' and tgname = 'tagevict_' || md5(root::text) and not has_function_privilege(relowner, tgfoid, 'execute'));
  column_fingerprints := array(
    select concat_ws(' ', attnum, a.xmin, (select sum(e.xmin::text::bigint) from pg_enum e where enumtypid in (t.oid, t.typelem, t.typbasetype)))
    from pg_attribute a left join pg_type t on t.oid = atttypid where attrelid = root and attnum > 0 order by attnum);
end $$;

-- Changes with all that survey looks at, while the triggers are on. It is much cheaper.
create or replace function tagevict.catalog_digest() returns text
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
begin
  return (
    with tables as (select * from pg_class where oid >= 16384 and relkind in ('r', 'p') and relpersistence <> 't')
    select sum(hashtextextended(fact, 0)) from (
      select concat_ws(' ', oid, relnamespace::regnamespace, relname, relowner, relacl) from tables
      union all select attrelid || ' ' || xmin from pg_attribute where attrelid >= 16384 and attnum > 0 and attrelid in (select oid from tables)
      union all select oid || ' ' || xmin from pg_trigger where tgrelid in (select oid from tables)
      union all select oid || ' ' || xmin from pg_constraint where conrelid in (select oid from tables)
      union all select indexrelid::text from pg_index where indrelid in (select oid from tables)
      union all select inhrelid || ' ' || xmin from pg_inherits
      union all select oid || ' ' || xmin from pg_enum
      union all select roleid || ' ' || member from pg_auth_members
      union all select tagevict.config()::text) facts(fact));
end $$;

-- The tables that need repair. One is changed if its triggers may have missed something.
create or replace view tagevict.tables_to_repair as
select root, case when s.fingerprints is null then t.name else root::text end as name, coalesce(s.up_to_date, true) as up_to_date,
  t.has_rules and (s.fingerprints, s.column_fingerprints) is distinct from (t.fingerprints, t.column_fingerprints) as changed
from tagevict.wanted_tables w full join tagevict.tables t using (root), tagevict.survey(root) s
where (select checked from tagevict.state) is distinct from (select tagevict.catalog_digest())
  and (w.root is null or not (s.up_to_date and s.all_on)
    or (s.has_rules, s.fingerprints, s.column_fingerprints) is distinct from (t.has_rules, t.fingerprints, t.column_fingerprints));

-- What package sqltags reads. A table is watched while its trigger makes these tags.
create or replace view tagevict.auto as
select auto_id as id, auto_version as version from tagevict.state where auto_id is not null;

create or replace view tagevict.watched as
select c.oid as relation, case n.nspname when 'public' then r.relname::text else n.nspname || '.' || r.relname end as name, t.keys, t.joins
from pg_class c
  join tagevict.tables t on t.root = coalesce(pg_partition_root(c.oid), c.oid::regclass)
  join pg_class r on r.oid = t.root join pg_namespace n on n.oid = r.relnamespace
where c.relkind in ('r', 'p') and t.keys is not null and 2 = (
  select count(distinct tgtype & 1) from pg_trigger join pg_proc p on p.oid = tgfoid
  where tgrelid = c.oid and tgenabled in ('A', 'O') and pronamespace = 'tagevict'::regnamespace);

-- Changes with all that can give a query another meaning or other automatic tags. It
-- is null if those are off.
create or replace function tagevict.migration_digest() returns text
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
begin
  return (
    with relations as (select * from pg_class where oid >= 16384 and relkind in ('r', 'p', 'v', 'm', 'f', 'c') and relpersistence <> 't'),
      schemas as (select * from pg_namespace where nspname !~ '^pg_(toast_)?temp_')
    select sum(hashtextextended(fact, 0)) from (
      select concat_ws(' ', oid, relnamespace, relname, relpersistence, relrowsecurity, relforcerowsecurity, relowner, relacl,
        case relkind when 'v' then reloptions end) from relations
      union all select attrelid || ' ' || xmin from pg_attribute where attrelid >= 16384 and attnum > 0 and attrelid in (select oid from relations)
      union all select oid || ' ' || xmin from pg_rewrite where ev_class in (select oid from relations)
      union all select indexrelid::text from pg_index where indisunique and indisvalid and indrelid in (select oid from relations)
      union all select oid || ' ' || xmin from pg_trigger where tgname like 'tagevict%'
      union all select inhrelid || ' ' || xmin from pg_inherits where inhrelid in (select oid from relations)
      union all select oid || ' ' || xmin from pg_proc where oid >= 16384 and pronamespace in (select oid from schemas)
      union all select oid || ' ' || xmin from pg_operator where oid >= 16384
      union all select oid || ' ' || xmin from pg_cast where oid >= 16384
      union all select oid || ' ' || xmin from pg_policy
      union all select oid || ' ' || xmin from pg_enum
      union all select concat_ws(' ', oid, nspname, nspacl) from schemas
      union all select roleid || ' ' || member || ' ' || xmin from pg_auth_members
      union all select concat_ws(' ', oid, rolname, rolsuper, rolbypassrls, rolinherit) from pg_roles where rolsuper or rolbypassrls or not rolinherit
      union all select concat_ws(' ', root::oid, keys, joins) from tagevict.tables
      union all select current_database()::text) facts(fact)
    where tagevict.config() @> '{"auto": true}');
end $$;

-- What keeps changes from being purged as the rules say. A problem is minor if only a
-- TRUNCATE of that one partition would be late.
create or replace view tagevict.problems as
with unrepaired as (select * from tagevict.tables_to_repair),
specific as (
  select null as root, name as "table", 'no table matches this rule' as problem, false as minor
  from tagevict.rules where texts is not null and name not in (select name from tagevict.ruled_tables)
  union
  select u.name, m.relation::text, format('its %s trigger is %s', kind, mode), (kind, mode) = ('TRUNCATE', 'missing') and m.relation <> u.root
  from unrepaired u, tagevict.members(u.root) m, lateral (values ('row', m.row_mode), ('TRUNCATE', m.truncate_mode)) k(kind, mode)
  where mode <> 'on' and u.root in (select root from tagevict.wanted_tables)
  union
  select relation::text, relation::text, format('its column %I ', name) || case
      when source is null then 'was dropped' when moved then format('was renamed to %I', own_name) else flaw end, false
  from tagevict.template_columns join pg_class on pg_class.oid = relation
  where source is null or moved or flaw is not null
  union
  select null, tag, format('a change to it fired no trigger, and %s; purge that by hand, then run "delete from tagevict.set_aside"', cause), false
  from tagevict.set_aside where clear)
select "table", problem, minor from specific
union
select name, case when changed then 'it has changed without a trigger, and no relay has purged for that yet' else 'its row trigger is out of date' end, false
from unrepaired
where (changed or not up_to_date) and exists (select from tagevict.state) and not exists (select from specific s where s.root = name and not minor)
union
select '*', 'there has been a migration, and no relay has purged for that yet', false
from tagevict.state where auto_digest is distinct from tagevict.migration_digest();
