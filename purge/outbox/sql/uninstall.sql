-- Removes everything but the tables that Uninstall counts first. Only the triggers
-- go by cascade, so an object of the user's stops the removal.
do $$
declare
  func regprocedure;
begin
  perform pg_advisory_xact_lock(8386097666616550260);
  set local lock_timeout = '5s';
  for func in select oid from pg_proc where pronamespace = 'tagevict'::regnamespace and prorettype = 'trigger'::regtype loop
    execute format('drop function %s cascade', func);
  end loop;
  lock table tagevict.outbox;
  execute (select 'drop view ' || string_agg(oid::regclass::text, ', ') from pg_class where relnamespace = 'tagevict'::regnamespace and relkind = 'v');
  execute (select 'drop function ' || string_agg(oid::regprocedure::text, ', ') from pg_proc where pronamespace = 'tagevict'::regnamespace);
end $$
