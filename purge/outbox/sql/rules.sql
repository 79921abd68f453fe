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
