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
