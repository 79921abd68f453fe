-- Removes everything but the outbox itself, which Uninstall counts first. Only
-- the triggers go by cascade, so an object of the user's stops the removal.
do $$
declare
  f record;
begin
  perform pg_advisory_xact_lock(8386097666616550260);
  set local lock_timeout = '5s';
  for f in
    select oid::regprocedure as func, prorettype = 'trigger'::regtype as has_triggers from pg_proc
    where pronamespace = 'tagevict'::regnamespace and (proname ~ '^tagevict_' or proname in (
      'purge', 'pending', 'texts', 'tags_sql', 'tags_after_migration', 'on_truncate', 'make_private', 'make_row_trigger', 'refresh'))
  loop
    execute format('drop function %s %s', f.func, case when f.has_triggers then 'cascade' end);
  end loop;
  lock table tagevict.outbox;
  drop view tagevict.problems, tagevict.template_columns, tagevict.triggered_tables, tagevict.ruled_tables;
  drop table tagevict.templates, tagevict.rules, tagevict.set_aside, tagevict.state;
end $$
