-- Installs the schema tagevict, or upgrades it. It is atomic and can be repeated.
do $tagevict$
declare
  wanted jsonb := '{"auto":false,"rules":[{"name":"products","templates":[{"texts":["product:",""],"columns":["id"]},{"texts":["category:",""],"columns":["category_id"]}]}]}'; -- null keeps the rules that are installed
  script constant text := '57bc2a9a6fd797d7';
  lock_timeout constant text := current_setting('lock_timeout');
  installed int := 0;
  config jsonb := '{}';
  missed text[];
  existing oid[];
  statement text;
begin

if current_setting('server_version_num')::int < 140000 then
  raise 'tagevict needs PostgreSQL 14 or later' using errcode = 'TE003';
elsif current_setting('server_encoding') not in ('UTF8', 'SQL_ASCII') then
  raise 'tagevict needs a database in UTF8, not %', current_setting('server_encoding') using errcode = 'TE003';
end if;

-- Writes queue behind the wait for a lock.
if lock_timeout = '0' then
  set local lock_timeout = '5s';
end if;

-- One install at a time. The number is "tagevict" in ASCII.
perform pg_advisory_xact_lock(8386097666616550260);

if to_regclass('tagevict.state') is not null then
  installed := (select coalesce((select version from tagevict.state), case when to_regclass('tagevict.queue') is null then 1 else 2 end));
  if installed not in (1, 2) then
    raise 'the schema tagevict has version %, and this script knows version 2', installed using errcode = 'TE002';
  elsif installed = 2 then
    config := tagevict.config();
  elsif wanted is null and not exists (select from tagevict.state) then
    raise 'the schema tagevict has version 1 and has lost its rules; install them' using errcode = 'TE002';
  end if;
end if;

if config ->> 'script' is distinct from script then
existing := array(
  select oid from pg_class where relnamespace = to_regnamespace('tagevict')
  union all select oid from pg_proc where pronamespace = to_regnamespace('tagevict'));

if installed < 2 then

-- The tables of the schema tagevict, version 2. This part makes those of version 1
-- if there are none, and then upgrades them, so that both ways end alike.

if exists (select from pg_publication where puballtables) then
  raise 'the publication % is FOR ALL TABLES, so the outbox''s tables would halt its subscribers; make it list its tables or schemas first',
    (select min(pubname::text) from pg_publication where puballtables) using errcode = 'TE003';
end if;

if installed = 0 then
  if to_regnamespace('tagevict') is null then
    create schema tagevict;
  elsif exists (select from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace('tagevict') and deptype = 'n') then
    raise 'a schema tagevict exists and holds something else' using errcode = 'TE002';
  end if;

  create table tagevict.state (version int primary key, relay_seen timestamptz);
  insert into tagevict.state values (1, null);

  -- What waits for a relay, at most 20 tags in a row.
  create table tagevict.outbox (
    xid xid8 not null default pg_current_xact_id(),
    added timestamptz not null,
    tags text[] not null);

  -- The latest purges that can never be made.
  create table tagevict.set_aside (
    id bigint generated always as identity primary key,
    added timestamptz not null default now(),
    tag text not null,
    cause text not null);

  -- The templates of each table. A template is its texts and columns in turn. A row
  -- without texts has the columns that a rule adds to the automatic tags.
  create table tagevict.templates (
    id int generated always as identity primary key,
    relation regclass not null,
    texts text[],
    columns text[] not null);
  create index on tagevict.templates (relation);
else
  -- A writer locks its table and then the outbox, so this must too.
  for statement in select format('lock table %s in share row exclusive mode', relation) from tagevict.triggered_tables
    where has_table_privilege(relation, 'update') order by relation
  loop
    execute statement;
  end loop;
  missed := array(select distinct "table" from tagevict.problems where not minor);
  config := jsonb_build_object('rules', (
    select coalesce(jsonb_agg(jsonb_build_object('name', name, 'templates',
      jsonb_build_array(jsonb_build_object('texts', texts, 'columns', columns)))), '[]') from tagevict.rules));
  drop view tagevict.problems, tagevict.template_columns, tagevict.triggered_tables, tagevict.ruled_tables;
  drop table tagevict.rules;
  drop function tagevict.make_row_trigger, tagevict.tags_sql, tagevict.tags_after_migration;
  drop index tagevict.outbox_xid_idx;
end if;

alter table tagevict.state
  alter version set default 2,
  add target text,               -- what the relays purge
  add claimed_until timestamptz, -- until when a relay with another target is refused
  add running jsonb,             -- when each transaction was last seen uncommitted
  add checked text,              -- the catalog_digest at which no table needed repair
  add auto_id text,              -- the database's name in automatic tags, if they are on
  add auto_version bigint,       -- changes with each migration
  add auto_digest text,          -- the migration_digest of that version
  add repeat_tag text,           -- a migration's tag, to be purged once more
  add repeat_at timestamptz;
update tagevict.state set version = 2;

alter table tagevict.outbox
  alter added set default clock_timestamp(),
  add id bigserial,
  add changes text[], -- what a relay has yet to turn into tags; see expand
  replica identity full;
create index on tagevict.outbox (xid, id);
-- An id only orders the rows of one transaction, so writers need not take turns for it.
alter sequence tagevict.outbox_id_seq cache 1000;

-- With clear, tag is the name of a table whose changes called for a clear.
alter table tagevict.set_aside add clear boolean not null default false;

-- What waits for each stage of the target, apart from the outbox: each tag once.
-- Stages count from 0. With clear, tag names the table that is the cause, or is empty.
create table tagevict.queue (
  stage int not null,
  clear boolean not null,
  tag text collate "C" not null,
  xid xid8 not null default pg_current_xact_id(), -- of the last to add it
  added timestamptz not null default clock_timestamp(),
  primary key (stage, clear, tag));
insert into tagevict.queue (stage, clear, tag) select 0, true, unnest(missed);

alter table tagevict.templates
  alter texts drop not null,
  add ignored text[] not null default '{}',
  add names text[]; -- the table's columns, when the template last fitted them
if installed = 1 then
  update tagevict.templates t set names = array(
    select coalesce((
      select min(name) from unnest(t.columns, t.numbers) c(name, number)
      where number = attnum and not exists (select from pg_attribute where attrelid = t.relation and attname::text = name)), attname::text)
    from pg_attribute where attrelid = t.relation and attnum > 0 order by attnum);
  alter table tagevict.templates drop numbers, drop plain;
end if;

-- Each watched table as it was last seen; see survey. A partition belongs to its root.
create table tagevict.tables (
  root regclass not null,
  name text not null,
  has_rules boolean not null,
  fingerprints text[] not null,
  column_fingerprints text[] not null,
  repeat_purge text, -- 'clear' or 'rows', to be done again once the row trigger is up to date
  keys text[], -- with joins, what its automatic tags name; null if it has none that fit
  joins jsonb);
create index on tagevict.tables (root);
alter table tagevict.tables replica identity full;

-- The rules are in a function, since a schema-only dump has no rows.
execute format('create function tagevict.config() returns jsonb language sql stable as %L', format('select %L::jsonb', config));

end if;

-- How the rules apply to the tables as they are now.

create or replace view tagevict.rules as
select r.name, t.texts, coalesce(t.columns, '{}') as columns, coalesce(r.ignore, '{}') as ignored
from jsonb_to_recordset(tagevict.config() -> 'rules') r(name text, templates jsonb, ignore text[])
  left join jsonb_to_recordset(r.templates) t(texts text[], columns text[]) on true;

create or replace view tagevict.user_tables as
select c.oid::regclass as relation, coalesce(pg_partition_root(c.oid), c.oid::regclass) as root,
  n.nspname::text as schema, c.relname::text as name,
  exists (select from pg_depend where (classid, objid, deptype) = ('pg_class'::regclass, c.oid, 'e')) as of_extension
from pg_class c join pg_namespace n on n.oid = c.relnamespace
where c.relkind in ('r', 'p') and c.relpersistence <> 't' and n.nspname not in ('pg_catalog', 'information_schema', 'tagevict');

-- The tables that the rules match. A partition stands for its whole partitioned
-- table, and a parent for the tables that inherit from it.
create or replace view tagevict.ruled_tables as
with recursive matched as (
  select t.root as relation, r.name, r.texts, r.columns, r.ignored
  from tagevict.rules r,
    replace(regexp_replace(r.name, E'[\\\\%_]', E'\\\\\\&', 'g'), '*', '%') pattern,
    tagevict.user_tables t
  where t.name like pattern or strpos(r.name, '.') > 0 and t.schema || '.' || t.name like pattern
  union
  select t.relation, m.name, m.texts, m.columns, m.ignored
  from matched m join pg_inherits i on i.inhparent = m.relation join tagevict.user_tables t on t.relation = i.inhrelid
  where t.relation = t.root)
select * from matched;

create or replace function tagevict.column_names(relation regclass) returns text[]
language sql stable as $$
  select array(select attname::text from pg_catalog.pg_attribute where attrelid = relation and attnum > 0 order by attnum)
$$;

-- Gives the tables the templates that match them. A table keeps those that it has,
-- so a rename does not end its purges.
create or replace function tagevict.bind_templates() returns void
language sql set search_path = pg_catalog, pg_temp as $$
  insert into tagevict.templates (relation, texts, columns, ignored, names)
  select *, tagevict.column_names(relation) from (
    select relation, texts, columns, ignored from tagevict.ruled_tables where texts is not null or columns <> '{}'
    except select relation, texts, columns, ignored from tagevict.templates) unbound
  order by 1, 2, 3, 4
$$;

-- Returns what a column is called now, or null if it was dropped. names are the
-- table's columns of an earlier time. A dump changes their numbers but not their
-- order, so a renamed column is the one with a new name and the old neighbours.
create or replace function tagevict.current_name(relation regclass, wanted text, names text[]) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  names_now text[] := tagevict.column_names(relation);
  number int := array_position(names, wanted);
  candidates text[];
begin
  if wanted = any (names_now) then
    return wanted;
  elsif number is null or exists (select from pg_attribute where attrelid = relation and attnum = number and attisdropped) then
    return null;
  end if;
  candidates := array(
    select attname::text from pg_attribute
    where attrelid = relation and attnum > 0 and not attisdropped and attname::text <> all (names)
      and (select count(*) from unnest(names_now[:attnum]) n where n = any (names) and n not like '.%')
        = (select count(*) from unnest(names[:number]) n where n = any (names_now) and n not like '.%'));
  return case when names_now[number] = any (candidates) then names_now[number] when cardinality(candidates) = 1 then candidates[1] end;
end $$;

-- The foreign keys of one column. matches is the SQL that finds the parent row p of
-- a value that is given as the text k.k.
create or replace view tagevict.foreign_keys as
select f.oid as id, f.conrelid::regclass as relation, a.attname::text as via, f.confrelid::regclass as parent, k.attname::text as key,
  format('p.%I operator(%s.%s) k.k::%s', k.attname, o.oprnamespace::regnamespace, o.oprname, format_type(a.atttypid, -1)) as matches
from pg_constraint f
  join pg_attribute a on (a.attrelid, a.attnum) = (f.conrelid, f.conkey[1])
  join pg_attribute k on (k.attrelid, k.attnum) = (f.confrelid, f.confkey[1])
  join pg_operator o on o.oid = f.conpfeqop[1]
where f.contype = 'f' and cardinality(f.conkey) = 1 and f.conparentid = 0;

-- What the templates' columns are now. One that follows a foreign key has a parent.
-- own_name is the column of the template's table that it starts from, and source
-- the one that has its value. A parent is unreadable if the installer cannot read all its rows.
create or replace view tagevict.template_columns as
select t.id, t.relation, c.position, c.name, coalesce(own, f.via) as own_name, a.attname::text as source, f.parent, f.key, f.matches,
  own is distinct from c.name and f.via || '.' || a.attname is distinct from c.name as moved, unreadable,
  case when a.attgenerated = 'v' then 'is a virtual generated column, which has no value in a trigger'
    when (select typtype = 'c' from pg_type where oid = a.atttypid) then 'has a composite type, which cannot be part of a tag'
    when unreadable then format('is in %s, which row-level security or a missing right hides from the role that installs', f.parent) end as flaw
from tagevict.templates t
  cross join unnest(t.columns) with ordinality c(name, position)
  cross join tagevict.current_name(t.relation, c.name, t.names) own
  left join lateral (
    select * from tagevict.foreign_keys
    where own is null and t.texts is not null and strpos(c.name, '.') > 0
      and relation = t.relation and via = tagevict.current_name(t.relation, split_part(c.name, '.', 1), t.names)
    order by id limit 1) f on true
  left join pg_attribute a on a.attnum > 0 and not a.attisdropped and a.attrelid = coalesce(f.parent, t.relation)
    and a.attname::text = case when f.parent is null then own else substr(c.name, strpos(c.name, '.') + 1) end
  left join lateral (
    select not (has_schema_privilege(r.oid, p.relnamespace, 'usage')
        and has_column_privilege(r.oid, p.oid, a.attnum, 'select') and has_column_privilege(r.oid, p.oid, f.key, 'select'))
      or p.relrowsecurity and not (rolsuper or rolbypassrls) and (p.relforcerowsecurity or not pg_has_role(r.oid, p.relowner, 'usage'))
    from pg_class p, pg_roles r
    where p.oid = f.parent and r.oid = (select relowner from pg_class where oid = 'tagevict.outbox'::regclass)) u(unreadable) on true;

-- The templates with their columns as they are now. One that follows a foreign key
-- has columns of the parent only, where key stands in for the foreign key itself.
--
-- It mixes tables if it has other columns too. No purge could keep up with that: a tag
-- of two rows that change at once is one that neither's trigger has seen.
create or replace view tagevict.bound_templates as
select t.id, t.relation, t.texts, t.ignored, c.*
from tagevict.templates t, lateral (
  select coalesce(bool_and(source is not null and (flaw is null or unreadable)), true) as resolved, -- a lookup that fails clears
    count(parent) > 0 and count(distinct own_name) > 1 as mixes_tables,
    min(own_name) as via, min(parent::oid)::regclass as parent, min(key) as key, min(matches) as matches,
    coalesce(array_agg(case when parent is null then coalesce(any_key, source) else source end order by position), '{}') as columns
  from (select *, min(key) over () as any_key from tagevict.template_columns where id = t.id) c) c
where t.texts is not null;

-- The tables that get automatic tags, with their names in those.
create or replace view tagevict.auto_tables as
select relation as root, case schema when 'public' then name else schema || '.' || name end as name
from tagevict.user_tables
where relation = root and not of_extension and tagevict.config() @> '{"auto": true}'
  and has_table_privilege((select relowner from pg_class where oid = 'tagevict.outbox'::regclass), relation, 'trigger');

-- The columns that narrow automatic tags: those of keys and those that a rule adds,
-- if equal values have the same text.
create or replace function tagevict.key_columns(root regclass) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return array(
    select attname::text from pg_attribute a join pg_type t on t.oid = atttypid left join pg_collation c on c.oid = attcollation
    where attrelid = root and attnum > 0 and attgenerated <> 'v' and c.collisdeterministic is not false
      and (typtype = 'e' or atttypid = any ('{int2,int4,int8,uuid,bool,text,varchar}'::regtype[]))
      and (exists (select from pg_index where indrelid = root and indisunique and attnum = any (indkey[:indnkeyatts - 1]))
        or exists (select from pg_constraint where conrelid = root and contype = 'f' and attnum = any (conkey))
        or exists (select from tagevict.templates where relation = root and texts is null and attname::text = any (columns)))
    order by attnum limit 16);
end $$;

-- The foreign keys that automatic tags follow, each with the parent's other keys.
create or replace view tagevict.auto_joins as
select f.*, keys
from tagevict.foreign_keys f, array_remove(tagevict.key_columns(f.parent), f.key) keys
where keys <> '{}' and f.via = any (tagevict.key_columns(f.relation)) and coalesce(pg_partition_root(f.parent), f.parent) = f.parent
  and not exists (select from tagevict.foreign_keys g where (g.relation, g.via) = (f.relation, f.via) and g.id < f.id);

-- The tables that need triggers.
create or replace view tagevict.wanted_tables as
select relation as root from tagevict.ruled_tables where texts is not null
union select relation from tagevict.templates join pg_class on pg_class.oid = relation where texts is not null and not relispartition
union select coalesce(pg_partition_root(parent), parent) from tagevict.template_columns where strpos(name, '.') > 0 and parent is not null
union select root from tagevict.auto_tables;

create or replace view tagevict.uncovered_tables as
select root from tagevict.user_tables where not of_extension
except select relation from tagevict.ruled_tables
except select relation from tagevict.templates
except select root from tagevict.auto_tables;

-- What writers and their triggers call.

create or replace function tagevict.add(tags text[], changes text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  insert into tagevict.outbox (tags, changes)
  select array_remove(array_agg(left(tag, 1025)), null), array_agg(change) filter (where change is not null)
  from unnest(add.tags, add.changes) with ordinality t(tag, change, n)
  where tag is not null or change is not null group by (n - 1) / 20;
end $$;

-- Adds tags to the outbox. They are purged if the transaction commits.
create or replace function tagevict.purge(variadic tags text[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform tagevict.add(tags, null);
end $$;

-- A value as JSON, whatever the session's settings are.
create or replace function tagevict.json_of(value anyelement) returns jsonb
language plpgsql stable set timezone = 'UTC' set datestyle = 'ISO, MDY' set intervalstyle = 'postgres'
set bytea_output = 'hex' set extra_float_digits = 1 set lc_monetary = 'C' as $$
begin
  return pg_catalog.to_jsonb(value);
end $$;

-- What a column's value stands for in a tag, as in the webhook.
create or replace function tagevict.texts(value jsonb) returns setof text
language sql immutable as $$
  select element #>> '{}'
  from jsonb_array_elements(case jsonb_typeof(value) when 'array' then value else jsonb_build_array(value) end) element
  where jsonb_typeof(element) in ('string', 'number', 'boolean')
$$;

-- A name or a value in an automatic tag. Package autotag spells them alike.
create or replace function tagevict.spell(value text) returns text
language sql stable as $$
  select case when length(value) <= 40 and value collate "C" ~ '^[A-Za-z0-9_.@-]+$' then value
    else '~' || left(encode(sha256(convert_to(value, getdatabaseencoding())), 'hex'), 16) end
$$;

-- The slow way to a change's tags, for a trigger whose table was altered under
-- it. The write goes on, and whoever makes it is told.
create or replace function tagevict.add_after_migration(changed regclass, new_row anyelement, old_row anyelement) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  root regclass := coalesce(pg_partition_root(changed), changed);
  lost text := (select min(name) from tagevict.template_columns where relation = root and (moved or source is null));
  query text := format('select %s::text[], %s::text[]',
    coalesce(tagevict.tags_sql(root, '($1)', false, false), 'null'), coalesce(tagevict.tags_sql(root, '($1)', true, false), 'null'));
  t record;
begin
  if lost is not null then
    raise warning 'tagevict: a rule for % uses the column %, which was renamed or dropped', root, quote_ident(lost)
      using hint = 'Update the rules and install them again.';
  end if;
  for t in execute format('select * from (%s union %s) t(tags, changes)', query, replace(query, '($1).', '($2).')) using new_row, old_row loop
    perform tagevict.add(t.tags, t.changes || tagevict.whole_table(root));
  end loop;
end $$;

-- Adds the tags of a table's rows, and reports false if there are more than most.
-- With row_security off, a policy that would hide rows is an error instead.
create or replace function tagevict.add_rows(relation regclass, most bigint) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set row_security = off as $$
declare
  root regclass := coalesce(pg_partition_root(relation), relation);
  lookups boolean;
  expression text;
  too_many boolean;
begin
  foreach lookups in array '{false,true}'::boolean[] loop
    expression := tagevict.tags_sql(root, 'r', lookups, false);
    continue when expression is null;
    execute format(
      'insert into tagevict.outbox (tags, changes) select %s from (
         select tag, row_number() over () - 1 as n from (select distinct unnest(%s) as tag from (table %s limit $1) r) tags) numbered
       group by n / 20',
      case when lookups then '''{}'', array_agg(tag)' else 'array_agg(tag), null' end, expression, relation) using most;
  end loop;
  if most is not null then
    execute format('select exists (select from %s offset $1)', relation) into too_many using most;
  end if;
  return too_many is not true;
end $$;

create or replace function tagevict.on_truncate() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  root regclass := coalesce(pg_partition_root(tg_relid), tg_relid::regclass);
begin
  if not exists (select from tagevict.state) then -- as after the restore of a schema-only dump
    perform tagevict.bind_templates();
  end if;
  perform tagevict.add_rows(tg_relid, null);
  perform tagevict.add(null, array[tagevict.whole_table(root)]);
  -- A TRUNCATE also removes the rows that an older snapshot cannot read.
  if current_setting('transaction_isolation') in ('repeatable read', 'serializable') and exists (select from tagevict.trigger_templates(root)) then
    perform tagevict.add(null, array['clear ' || root::text]); -- a write to the queue could fail to serialize
  end if;
  return null;
end $$;

-- Turns changes into tags. A change is what a writer leaves for the relay to work out:
--
--   * "clear", a space, and a table's name. It has no tags; relay_expand acts on it.
--   * A lookup: the name of a generated function, a space, and a foreign key's value.
--   * For automatic tags, the JSON [table, old scopes, new scopes, changed columns].
--     A scope is a set of rows, such as ":id=7", or a lookup that yields some. A row
--     that enters or leaves one purges its ":rows", and one that stays its columns.
--     The scope ":all" is the whole table.
--
-- A lookup that fails purges its whole table if that has automatic tags, and
-- otherwise yields a null. The caller sets how long it may wait for a lock.
create or replace function tagevict.expand(changes text[]) returns setof text
language plpgsql set search_path = pg_catalog, pg_temp set row_security = off set jit = off set enable_seqscan = on as $$
declare
  database text := (select 'pg:' || auto_id || ':' from tagevict.state);
  key_start constant int := length(tagevict.lookup_name('') || ' ') + 1;
  g record;
begin
  for g in
    with scopes as (
      select '' as prefix, change as scope, '' as suffix from unnest(changes) change where change like 'lookup%'
      union
      select database || (c ->> 0), scope, suffix
      from (select change::jsonb as c from unnest(changes) change where change like '[%' and database is not null offset 0) parsed,
        jsonb_array_elements_text((c -> 1) || (c -> 2)) scope,
        jsonb_array_elements_text(case
          when c -> 1 ? scope and c -> 2 ? scope and (jsonb_array_length(c -> 3) between 1 and 8 or scope = ':all') then '[""]' || (c -> 3)
          else '["", ":rows"]' end) suffix
      where scope is not null)
    select prefix, substring(scope from '^lookup_[0-9a-f]{32}') as lookup, array_agg(scope) as scopes, array_agg(suffix) as suffixes
    from scopes group by 1, 2
  loop
    if g.lookup is null then
      return query select g.prefix || scope || suffix from unnest(g.scopes, g.suffixes) s(scope, suffix);
      continue;
    end if;
    begin
      return query execute format(
        'select $1 || l.tag || s.suffix from tagevict.%I($4) l join unnest($2, $3) s(scope, suffix) on substr(s.scope, $5) = l.key
         where l.tag <> ''''', g.lookup)
        using g.prefix, g.scopes, g.suffixes, array(select distinct substr(scope, key_start) from unnest(g.scopes) scope), key_start;
    exception when syntax_error_or_access_rule_violation or data_exception or invalid_schema_name or lock_not_available or deadlock_detected then
      return next nullif(g.prefix, '') || ':all';
    end;
  end loop;
end $$;

-- Returns the tags that this transaction has added so far, as a JSON array. It leaves a
-- locked parent to the relay, since the migration that holds it may be waiting for the caller.
create or replace function tagevict.pending() returns json
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '1ms' set enable_seqscan = off set jit = off as $$
begin
  return (
    with mine as (select tags, changes from tagevict.outbox where xid = pg_current_xact_id_if_assigned())
    select coalesce(json_agg(distinct tag), '[]') from (
      select unnest(tags) from mine
      union all
      select tagevict.expand(array(select unnest(changes) from mine)) where exists (select from mine where changes is not null)) t(tag)
    where octet_length(tag) between 1 and 1024);
end $$;

-- The code that the triggers run. Each function here returns SQL and changes nothing.

-- Returns an expression for a template's tags of the row called row_name: one tag if
-- plain, and otherwise an array. Tags are compared as bytes, since the columns' own
-- collations may clash, or ignore case. A tag is cut one character past the longest
-- that an entry can carry, so that a row stays small and the relay sets it aside.
create or replace function tagevict.template_sql(
  source regclass, texts text[], columns text[], row_name text, longest int default 1025, out sql text, out plain boolean)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  casts text;
  elements text;
  sources text;
begin
  -- A plain type's cast to text is the same text as its JSON.
  select coalesce(bool_and(atttypid = any ('{int2,int4,int8,numeric,bool,text,varchar,uuid}'::regtype[])), true),
    string_agg(format(' || %s.%I::text collate "C"%s', row_name, name, next_text), '' order by n),
    string_agg(format(' || value%s%s', n, next_text), '' order by n),
    string_agg(format('tagevict.texts(tagevict.json_of(%s.%I)) value%s', row_name, name, n), ', ' order by n)
  into plain, casts, elements, sources
  from unnest(columns) with ordinality c(name, n) join pg_attribute on attrelid = source and attname = name::name,
    coalesce(' || ' || quote_literal(nullif(texts[n + 1], '')), '') next_text;
  sql := case when plain then format('left(%L%s, %s)', texts[1], casts, longest)
    else format('array(select left(%L%s, %s) from %s)', texts[1], elements, longest, sources) end;
end $$;

-- A generated function is named after its body, so its name tells whether it is current.
create or replace function tagevict.lookup_name(query text) returns text
language sql immutable as $$ select 'lookup_' || pg_catalog.md5(query) $$;

-- Returns the query that makes, of some values of a foreign key, their parents' tags.
create or replace function tagevict.lookup_sql(parent regclass, matches text, tags text) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select format('select k.k, unnest(%s) from unnest($1) k(k) join %s p on %s', tags, parent, matches)
$$;

-- What a table's trigger makes of the rules. A change counts only if it is to one of
-- the compared columns, or to any if that is null.
--
-- A template that follows a foreign key has two halves. For the child it is a lookup,
-- which the relay makes after the commit. If the parent has changed or gone by then,
-- the parent's own half has purged the tag that the lookup no longer finds.
create or replace function tagevict.trigger_templates(root regclass)
returns table (texts text[], columns text[], compared text[], lookup text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if not exists (select from tagevict.templates t where t.relation = root or strpos(t.columns::text, '.') > 0) then
    return; -- which saves most of the time that a table without rules would take
  end if;
  return query
  select case when query is null then t.texts else array[tagevict.lookup_name(query) || ' ', ''] end,
    case when query is null then t.columns else array[t.via] end,
    case when t.ignored <> '{}' then array(
      select attname::text from pg_attribute where attrelid = root and attnum > 0 and not attisdropped
        and (attname::text <> all (t.ignored) or attname::text = any (t.columns || t.via)) order by attnum) end,
    query
  from tagevict.bound_templates t left join lateral (
    select tagevict.lookup_sql(t.parent, t.matches, case when plain then format('array[%s]', sql) else sql end)
    from tagevict.template_sql(t.parent, t.texts, t.columns, 'p') where t.parent is not null) l(query) on true
  where t.relation = root and t.resolved and not t.mixes_tables
  union
  select t.texts, t.columns, t.columns || t.key, null
  from (select distinct conrelid from pg_constraint where contype = 'f' and coalesce(pg_partition_root(confrelid), confrelid) = root) child,
    lateral (select * from tagevict.bound_templates where relation = conrelid offset 0) t
  where coalesce(pg_partition_root(t.parent), t.parent) = root and t.resolved and not t.mixes_tables
  order by 1, 2, 3;
end $$;

-- Returns a condition: an UPDATE has changed the bytes of one of the columns.
create or replace function tagevict.differs_sql(columns text[]) returns text
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select format('not record_image_eq(row(%s), row(%s))',
    string_agg('old.' || quote_ident(name), ', '), string_agg('new.' || quote_ident(name), ', '))
  from unnest(columns) name
$$;

-- Returns an expression for a row's tags, or for its lookups, or null if it has none.
-- In a trigger, it leaves out those of an UPDATE that does not concern them.
create or replace function tagevict.tags_sql(root regclass, row_name text, lookups boolean, in_trigger boolean) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
begin
  return (
    select format(case when bool_or(may_be_empty) then 'array_remove(array_remove(%s, null), '''')' else 'array_remove(%s, null)' end,
      string_agg(case when compared is null or not in_trigger then tags
      else format('case when tg_op <> ''UPDATE'' or %s then %s else ''{}'' end', tagevict.differs_sql(compared), tags) end,
      ' || ' order by compared))
    from (
      select compared, bool_or(array_to_string(texts, '') = '') as may_be_empty, format('array[%s]::text[]%s',
        string_agg(sql, ', ' order by sql) filter (where plain), string_agg(' || ' || sql, '' order by sql) filter (where not plain)) as tags
      from tagevict.trigger_templates(root) t,
        tagevict.template_sql(root, t.texts, t.columns, row_name, case when lookups then 100000 else 1025 end)
      where (lookup is not null) = lookups group by compared) groups
    having count(*) > 0);
end $$;

-- Returns the expressions for the parts of automatic tags that the keys of a row make.
create or replace function tagevict.scopes_sql(source regclass, keys text[], row_name text, label text) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return array(
    select format(case when atttypid = any ('{int2,int4,int8,uuid,bool}'::regtype[]) then '%L || %s.%I::text' else '%L || tagevict.spell(%s.%I::text collate "C")' end,
      label || tagevict.spell(attname) || '=', row_name, attname)
    from pg_attribute where attrelid = source and attname::text = any (keys) order by attnum);
end $$;

create or replace view tagevict.auto_lookups as
select relation, via, tagevict.lookup_sql(parent, matches,
  format('array[%s]', array_to_string(tagevict.scopes_sql(parent, keys, 'p', ':' || tagevict.spell(via) || '.'), ', '))) as query
from tagevict.auto_joins;

-- Returns the change that purges every automatic tag of a table, if it has any.
create or replace function tagevict.whole_table(relation regclass) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return (select format('["%s", [":all"], [":all"], []]', tagevict.spell(name)) from tagevict.auto_tables where root = relation);
end $$;

-- Returns the name of the setting that counts a transaction's rows of a table with automatic tags.
create or replace function tagevict.row_counter(relation regclass) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return (select 'tagevict.rows_' || md5(name) from tagevict.auto_tables where root = relation);
end $$;

-- Returns the statements that record a change for the automatic tags; see expand.
-- Past 256 rows of one table, a transaction purges the whole table instead.
create or replace function tagevict.auto_sql(relation regclass) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  table_name text := (select tagevict.spell(name) from tagevict.auto_tables where root = relation);
  scopes text[];
  row_name text;
begin
  if table_name is null then
    return null;
  end if;
  foreach row_name in array '{old,new}'::text[] loop
    scopes := scopes || array_to_string(array['''''']
      || tagevict.scopes_sql(relation, tagevict.key_columns(relation), row_name, ':')
      || array(select format('%L || %s.%I::text collate "C"', tagevict.lookup_name(query) || ' ', row_name, via)
        from tagevict.auto_lookups l where l.relation = auto_sql.relation order by via), ', ');
  end loop;
  return format($body$
    written := set_config(%1$L, (coalesce(nullif(current_setting(%1$L, true), ''), '0')::int + 1)::text, true)::int;
    if written <= 256 then
      changes := changes || json_build_array(%2$L,
        case when tg_op <> 'INSERT' then array[%3$s] else '{}' end,
        case when tg_op <> 'DELETE' then array[%4$s] else '{}' end,
        case when tg_op = 'UPDATE' then array_remove(array[%5$s]::text[], null) else '{}' end)::text;
    elsif written = 257 then
      changes := changes || %6$L::text;
    end if;$body$,
    tagevict.row_counter(relation), table_name, scopes[1], scopes[2],
    (select string_agg(case when attgenerated = 'v' then quote_literal('/' || tagevict.spell(attname)) -- null in a trigger, so it may have changed
      else format('case when %s then %L end',
        case when atttypid = any ('{int2,int4,int8,uuid,bool,date,timestamp,timestamptz}'::regtype[]) then format('old.%I is distinct from new.%1$I', attname)
          when atttypid = any ('{text,varchar}'::regtype[]) then format('old.%I is distinct from new.%1$I collate "C"', attname)
          else tagevict.differs_sql(array[attname::text]) end, '/' || tagevict.spell(attname)) end, ', ' order by attnum)
      from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped),
    tagevict.whole_table(relation));
end $$;

-- Returns the body of a table's row trigger. The inner block leaves the tables
-- alone, so its subtransaction never takes an ID.
--
-- A session's plans outlive a change to a column's type, so the body has a digest of
-- the types that it reads: other types make another function.
create or replace function tagevict.trigger_sql(root regclass) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  step constant text := $body$
    %1$s := %2$s;
    before := %3$s;
    if before <> %1$s then
      %1$s := %1$s || before;
    end if;$body$;
  statements text;
  lookups boolean;
  new_sql text;
begin
  foreach lookups in array '{false,true}'::boolean[] loop
    new_sql := tagevict.tags_sql(root, 'new', lookups, true);
    if new_sql is not null then
      statements := concat(statements,
        format(step, case when lookups then 'changes' else 'tags' end, new_sql, tagevict.tags_sql(root, 'old', lookups, true)));
    end if;
  end loop;
  statements := concat(statements, tagevict.auto_sql(root));
  return format($body$
-- column types %s
declare
  tags text[];
  changes text[];
  before text[];
  written int;
begin
  if old *= new then
    return null;
  end if;
  begin%s
  exception when syntax_error_or_access_rule_violation then
    perform tagevict.add_after_migration(tg_relid, coalesce(new, old), coalesce(old, new));%s
    return null;
  end;
  if cardinality(tags || changes) between 1 and 20 then
    insert into tagevict.outbox (tags, changes) values (coalesce(tags, '{}'), changes);
  elsif tags <> '{}' or changes <> '{}' then
    perform tagevict.add(tags, changes);
  end if;
  return null;
end$body$,
    (select md5(string_agg(format_type(atttypid, null), ',' order by attnum)) from pg_attribute
      where attrelid = root and attnum > 0 and strpos(statements, 'new.' || quote_ident(attname)) > 0),
    statements,
    -- That has purged the whole table, so later rows need no automatic tags.
    E'\n    perform set_config(' || quote_literal(tagevict.row_counter(root)) || ', ''257'', true);');
end $$;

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

-- Rights on what is new. Later installs leave alone what has been granted by name.

if installed = 0 then
  perform tagevict.make_private('schema tagevict', nspacl, nspowner) from pg_namespace where nspname = 'tagevict';
  grant usage on schema tagevict to public;
end if;
perform tagevict.make_private('table ' || oid::regclass, relacl, relowner)
from pg_class where relnamespace = 'tagevict'::regnamespace and relkind in ('r', 'v', 'S') and oid <> all (existing);
perform tagevict.make_private('function ' || oid::regprocedure, proacl, proowner)
from pg_proc where pronamespace = 'tagevict'::regnamespace and oid <> all (existing);
grant select on tagevict.auto, tagevict.watched to public;

for statement in
  -- A role has the same rights on a new table as on the outbox.
  select format('grant %s on %s to %s', privilege_type, c.oid::regclass, grantee::regrole)
  from pg_class c, aclexplode((select relacl from pg_class where oid = 'tagevict.outbox'::regclass))
  where c.relnamespace = 'tagevict'::regnamespace and c.relkind in ('r', 'v') and c.oid <> all (existing) and grantee not in (0, c.relowner)
  union all
  -- The views call functions as whoever reads them. Those gain the caller no right.
  select format('grant execute on function %s to public', oid::regprocedure) from pg_proc
  where pronamespace = 'tagevict'::regnamespace and proname !~ '^(tagevict_|refresh$)' and (proname ~ '^relay_' or not prosecdef and provolatile <> 'v')
loop
  execute statement;
end loop;

end if;

if wanted is not null then
  perform tagevict.install(wanted || jsonb_build_object('script', script));
else -- These rules may no longer fit, which must not stop the upgrade.
  perform tagevict.configure(config || jsonb_build_object('script', script)), tagevict.bind_templates();
  perform tagevict.repair(root, may_read_rows => true, may_mend => true, new_rules => false)
  from (select root from tagevict.tables_to_repair order by 1) t;
  perform tagevict.drop_unused();
end if;
perform set_config('lock_timeout', lock_timeout, true);

end $tagevict$;
