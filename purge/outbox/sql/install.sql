-- Installs the schema tagevict, or upgrades it. It is atomic and can be repeated.
do $tagevict$
declare
  wanted jsonb := {{.Config}}; -- null keeps the rules that are installed
  script constant text := '{{.Digest}}';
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
  installed := ({{.Version}});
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

{{.Tables}}
end if;

{{.Code}}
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
