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
