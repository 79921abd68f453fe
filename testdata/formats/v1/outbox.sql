do $tagevict$
declare
  first_install boolean;
begin

-- The schema tagevict, version 1. This is the body of a DO block, which makes it
-- atomic. It can run again on a database that has it.

if current_setting('server_version_num')::int < 140000 then
  raise 'tagevict needs PostgreSQL 14 or later' using errcode = 'TE003';
elsif current_setting('server_encoding') not in ('UTF8', 'SQL_ASCII') then
  raise 'tagevict needs a database in UTF8, not %', current_setting('server_encoding') using errcode = 'TE003';
end if;

-- One install at a time. The number is "tagevict" in ASCII.
perform pg_advisory_xact_lock(8386097666616550260);

first_install := to_regclass('tagevict.state') is null;
if not first_install then
  if (select version from tagevict.state) <> 1 then
    raise 'the schema tagevict has version %, and this script knows version 1', (select version from tagevict.state)
      using errcode = 'TE002';
  end if;
else
  if to_regnamespace('tagevict') is null then
    create schema tagevict;
  elsif exists (select from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace('tagevict') and deptype = 'n') then
    raise 'a schema tagevict exists and holds something else' using errcode = 'TE002';
  end if;

  create table tagevict.state (version int primary key, relay_seen timestamptz);
  insert into tagevict.state values (1, null);

  -- Tags that wait for a relay, at most 20 in a row.
  create table tagevict.outbox (
    xid xid8 not null default pg_current_xact_id(),
    added timestamptz not null default statement_timestamp(),
    tags text[] not null);
  create index on tagevict.outbox (xid);

  -- The latest tags that can never be purged.
  create table tagevict.set_aside (
    id bigint generated always as identity primary key,
    added timestamptz not null default now(),
    tag text not null,
    cause text not null);

  -- The rules as they were given. A template is its texts and columns in turn.
  create table tagevict.rules (name text not null, texts text[] not null, columns text[] not null);

  -- The templates of each table as its triggers were made: with the columns'
  -- numbers, and whether a cast to text was enough for all of them.
  create table tagevict.templates (
    id int generated always as identity primary key,
    relation regclass not null,
    texts text[] not null,
    columns text[] not null,
    numbers smallint[],
    plain boolean);
  create index on tagevict.templates (relation);

  -- Without a key, a publication of all tables would make deletes fail.
  alter table tagevict.outbox replica identity full;
  alter table tagevict.rules replica identity full;
end if;

-- The tables that the rules match now. A partition stands for its whole
-- partitioned table, and a parent for the tables that inherit from it.
create or replace view tagevict.ruled_tables as
with recursive matched as (
  select coalesce(pg_partition_root(c.oid), c.oid::regclass) as relation, r.name, r.texts, r.columns
  from tagevict.rules r,
    replace(regexp_replace(r.name, E'[\\\\%_]', E'\\\\\\&', 'g'), '*', '%') pattern,
    pg_class c join pg_namespace n on n.oid = c.relnamespace
  where c.relkind in ('r', 'p') and c.relpersistence <> 't'
    and n.nspname not in ('pg_catalog', 'information_schema', 'tagevict')
    and (c.relname like pattern or strpos(r.name, '.') > 0 and n.nspname || '.' || c.relname like pattern)
  union
  select c.oid::regclass, m.name, m.texts, m.columns
  from matched m join pg_inherits i on i.inhparent = m.relation join pg_class c on c.oid = i.inhrelid
  where c.relkind = 'r' and c.relpersistence <> 't' and not c.relispartition)
select * from matched;

-- The tables that need triggers: each ruled table, and its partitions.
create or replace view tagevict.triggered_tables as
select c.oid::regclass as relation, root
from pg_class c, coalesce(pg_partition_root(c.oid), c.oid::regclass) root
where c.relkind in ('r', 'p') and root in (select relation from tagevict.ruled_tables);

-- What the templates' columns are now. One whose name has gone is found by its
-- number, which follows a rename; current_name is null if it was dropped. A plain
-- column's cast to text is the same text as its JSON.
create or replace view tagevict.template_columns as
select t.id, t.relation, c.position::int, c.name, a.attname as current_name, a.attnum as number,
  a.atttypid = any ('{int2,int4,int8,numeric,bool,text,varchar,uuid}'::regtype[]) as plain,
  (select typtype = 'c' from pg_type where oid = a.atttypid) as composite
from tagevict.templates t
  cross join unnest(t.columns, t.numbers) with ordinality c(name, number, position)
  left join lateral (
    select attname, attnum, atttypid from pg_attribute
    where attrelid = t.relation and attnum > 0 and not attisdropped and (attname::text = c.name or attnum = c.number)
    order by attname::text = c.name desc limit 1) a on true;

-- What keeps changes from being purged as the rules say. A problem is minor if
-- only a TRUNCATE of that one partition would be missed.
create or replace view tagevict.problems as
select distinct name as "table", 'no table matches this rule' as problem, false as minor
from tagevict.rules where name not in (select name from tagevict.ruled_tables)
union
select t.relation::text,
  format('its %s trigger is %s', kind.name, case when g.enabled is null then 'missing' else 'disabled' end),
  g.enabled is null and kind.name = 'TRUNCATE' and t.relation <> t.root
from tagevict.triggered_tables t, (values ('row', 1), ('TRUNCATE', 0)) kind(name, for_each_row), lateral (
  select bool_or(tgenabled in ('O', 'A')) as enabled from pg_trigger join pg_proc p on p.oid = tgfoid
  where tgrelid = t.relation and tgtype & 1 = kind.for_each_row and p.pronamespace = to_regnamespace('tagevict')) g
where g.enabled is not true
union
select c.relation::text, format('its column %I ', c.name) || case
    when c.current_name is null then 'was dropped'
    when c.current_name <> c.name then format('was renamed to %I', c.current_name)
    else 'has changed its type' end,
  false
from tagevict.template_columns c join tagevict.templates t using (id) join pg_class on pg_class.oid = c.relation
where c.current_name is distinct from c.name or t.plain and not c.plain;

-- Adds tags to the outbox. They are purged if the transaction commits. A tag is
-- cut one character past the longest that an entry can carry, so that a row stays
-- small and the relay still sets the tag aside.
create or replace function tagevict.purge(variadic tags text[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into tagevict.outbox (tags)
  select array_agg(left(tag, 1025)) from unnest(purge.tags) with ordinality t(tag, n)
  where tag is not null group by (n - 1) / 20;
end $$;

-- Returns the tags that this transaction has added so far, as a JSON array.
create or replace function tagevict.pending() returns json
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
begin
  return (select coalesce(json_agg(distinct tag), '[]') from tagevict.outbox, unnest(tags) tag
    where xid = pg_current_xact_id_if_assigned() and octet_length(tag) between 1 and 1024);
end $$;

-- What a column's value stands for in a tag, as in the webhook.
create or replace function tagevict.texts(value jsonb) returns setof text
language sql immutable as $$
  select element #>> '{}'
  from jsonb_array_elements(case jsonb_typeof(value) when 'array' then value else jsonb_build_array(value) end) element
  where jsonb_typeof(element) in ('string', 'number', 'boolean')
$$;

-- Returns an SQL expression for the tags of one of a table's rows, which the
-- expression calls row_name. It leaves out a template whose column was dropped.
-- Tags are compared as bytes: the columns' own collations may clash, or ignore case.
create or replace function tagevict.tags_sql(root regclass, row_name text) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  t record;
  plain_tags text[] := '{}';
  other_tags text[] := '{}';
begin
  for t in
    select quote_literal(texts[1]) as first, c.* from tagevict.templates, lateral (
      select bool_or(current_name is null) as dropped, bool_and(c.plain) as plain,
        string_agg(' || ' || row_name || '.' || quote_ident(current_name) || '::text collate "C"' || next_text, '' order by position) as casts,
        string_agg(' || value' || position || next_text, '' order by position) as elements,
        string_agg('tagevict.texts(to_jsonb(' || row_name || '.' || quote_ident(current_name) || ')) value' || position, ', ') as sources
      from tagevict.template_columns c,
        coalesce(' || ' || quote_literal(nullif(texts[position + 1], '')), '') next_text
      where c.id = templates.id) c
    where relation = root and dropped is not true order by id
  loop
    if t.plain is not false then
      plain_tags := plain_tags || format('left(%s%s, 1025)', t.first, t.casts);
    else
      other_tags := other_tags || format(' || array(select left(%s%s, 1025) from %s)', t.first, t.elements, t.sources);
    end if;
  end loop;
  return format('array_remove(array_remove(array[%s]::text[]%s, null), '''')',
    array_to_string(plain_tags, ', '), array_to_string(other_tags, ''));
end $$;

-- The slow way to a change's tags, for a trigger whose table was altered under
-- it. The write goes on, and whoever makes it is told.
create or replace function tagevict.tags_after_migration(changed regclass, new_row anyelement, old_row anyelement) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  root regclass := coalesce(pg_partition_root(changed), changed);
  tags text[];
  lost text := (select min(name) from tagevict.template_columns where relation = root and current_name is distinct from name);
begin
  if lost is not null then
    raise warning 'tagevict: a rule for % uses the column %, which was renamed or dropped', root, quote_ident(lost)
      using hint = 'Update the rules and install them again.';
  end if;
  execute format('select %s || %s', tagevict.tags_sql(root, '($1)'), tagevict.tags_sql(root, '($2)')) into tags using new_row, old_row;
  return tags;
end $$;

-- Adds the tags of every row that is about to go. With row_security off, a policy
-- that would hide rows is an error instead.
create or replace function tagevict.on_truncate() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = off as $$
begin
  execute format(
    'insert into tagevict.outbox (tags) select array_agg(tag) from (
       select tag, row_number() over () - 1 as n from (select distinct unnest(%s) as tag from %s r) tags) numbered
     group by n / 20',
    tagevict.tags_sql(coalesce(pg_partition_root(tg_relid), tg_relid::regclass), 'r'), tg_relid::regclass);
  return null;
end $$;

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

-- Gives a table a function of its own, and the row trigger that calls it.
-- PostgreSQL copies a row trigger to every partition, later ones too.
create or replace function tagevict.make_row_trigger(root regclass, name text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  func text := format('tagevict.%I()', name);
  -- The inner block only reads, so its subtransaction never takes an ID.
  body text := format($body$
declare
  tags text[];
  old_tags text[];
begin
  begin
    tags := %s;
    old_tags := %s;
  exception when undefined_column or datatype_mismatch then
    tags := tagevict.tags_after_migration(tg_relid, coalesce(new, old), coalesce(old, new));
  end;
  if old_tags <> tags then
    tags := tags || old_tags;
  end if;
  if cardinality(tags) between 1 and 20 then
    insert into tagevict.outbox (tags) values (tags);
  else
    perform tagevict.purge(variadic tags);
  end if;
  return null;
end$body$, tagevict.tags_sql(root, 'new'), tagevict.tags_sql(root, 'old'));
begin
  -- What cannot run fails now, and not in the application's next write.
  execute format('select %s from %s r limit 0', tagevict.tags_sql(root, 'r'), root);
  execute format('create or replace function %s returns trigger
    language plpgsql security definer set search_path = pg_catalog, pg_temp as %L', func, body);
  perform tagevict.make_private('function ' || func, proacl, proowner) from pg_proc where oid = func::regprocedure;
  -- Whoever adds a partition copies the trigger, and needs this right for that.
  execute format('grant execute on function %s to %s', func, (select relowner::regrole from pg_class where oid = root));
  execute format('create or replace trigger %I after insert or update or delete on %s
    for each row execute function %s', name, root, func);
end $$;

-- Makes the triggers fit the stored rules and the tables as they are now. It
-- gives up on a lock after 5 s, because writes queue behind it meanwhile.
create or replace function tagevict.refresh() returns void
language plpgsql set search_path = pg_catalog, pg_temp set lock_timeout = '5s' set client_min_messages = warning set jit = off as $$
declare
  mistakes text;
  locking regclass;
  t record;
begin
  perform pg_advisory_xact_lock(8386097666616550260);
  delete from tagevict.templates;
  insert into tagevict.templates (relation, texts, columns)
  select distinct relation, texts, columns from tagevict.ruled_tables order by 1, 2, 3;

  select string_agg(distinct mistake, '; ') into mistakes from (
    select format('there is no table %s', to_json(name)) from tagevict.rules where name not in (select name from tagevict.ruled_tables)
    union all
    select format('table %s has no column %s', relation, to_json(name)) from tagevict.template_columns where current_name is null
    union all
    select format('column %s of %s has a composite type, which cannot be part of a tag', to_json(name), relation)
    from tagevict.template_columns where composite) m(mistake);
  if mistakes is not null then
    raise '%', mistakes using errcode = 'TE001';
  end if;
  update tagevict.templates set (numbers, plain) = (
    select array_agg(number order by position), bool_and(c.plain) from tagevict.template_columns c where c.id = templates.id);

  -- Dropping a trigger locks out readers too, so one that stays is replaced. A row
  -- trigger is named after its table, and does not stay if that has been renamed.
  for t in
    select tgname, tgrelid::regclass as relation from pg_trigger g join pg_proc p on p.oid = tgfoid
    where pronamespace = 'tagevict'::regnamespace and tgparentid = 0 and not exists (
      select from tagevict.triggered_tables
      where relation = tgrelid and tgname in ('tagevict_truncate', 'tagevict_' || md5(root::text)))
  loop
    locking := t.relation;
    execute format('drop trigger %I on %s', t.tgname, t.relation);
  end loop;
  for t in
    select oid::regprocedure as func from pg_proc
    where pronamespace = 'tagevict'::regnamespace and proname ~ '^tagevict_'
      and proname not in (select 'tagevict_' || md5(relation::text) from tagevict.templates)
  loop
    execute format('drop function %s', t.func);
  end loop;

  for t in
    select relation, root, 'tagevict_' || md5(root::text) as name, pg_has_role(relowner, 'usage') as owned
    from tagevict.triggered_tables join pg_class on oid = relation order by root, relation <> root, relation
  loop
    locking := t.relation;
    if t.relation = t.root then
      perform tagevict.make_row_trigger(t.root, t.name);
    end if;
    execute format('create or replace trigger tagevict_truncate before truncate on %s execute function tagevict.on_truncate()', t.relation);
    -- They then fire for logical replication too. Only an owner may ask for that.
    if t.owned then
      execute format('alter table %s enable always trigger %I, enable always trigger tagevict_truncate', t.relation, t.name);
    end if;
  end loop;
exception when lock_not_available then
  raise '% is in use by another transaction, so nothing was changed; try again when that has ended',
    coalesce('table ' || locking::text, 'the schema tagevict') using errcode = 'lock_not_available';
end $$;

-- Later installs leave alone what has been granted by name since.
if first_install then
  perform tagevict.make_private('schema tagevict', nspacl, nspowner) from pg_namespace where nspname = 'tagevict';
  perform tagevict.make_private('table ' || oid::regclass, relacl, relowner)
    from pg_class where relnamespace = to_regnamespace('tagevict') and relkind in ('r', 'v');
  perform tagevict.make_private('function ' || oid::regprocedure, proacl, proowner)
    from pg_proc where pronamespace = to_regnamespace('tagevict');
  grant usage on schema tagevict to public;
end if;

delete from tagevict.rules;
insert into tagevict.rules values ('products', array['product:', '']::text[], array['id']::text[]);
insert into tagevict.rules values ('products', array['category:', '']::text[], array['category_id']::text[]);
perform tagevict.refresh();

end $tagevict$;
