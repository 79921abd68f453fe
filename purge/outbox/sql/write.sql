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
