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
